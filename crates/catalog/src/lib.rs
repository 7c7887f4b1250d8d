//! The entity catalog.
