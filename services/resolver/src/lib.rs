//! Assembles traces and resolves conversations.
