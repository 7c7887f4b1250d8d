//! What each instrumentation library means by its attributes.
