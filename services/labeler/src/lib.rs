//! Reads facts from spans and keys them by trace.
