//! What `build.rs` generates from `schemas/traces.proto`.

include!(concat!(env!("OUT_DIR"), "/spanloom.traces.v1.rs"));

/// The few fields of an envelope that tell the resolver how long to wait for the rest of its trace.
///
/// These structs decode the same bytes as the full ones. They skip all other fields and so allocate far less.
pub mod outline {
    include!(concat!(env!("OUT_DIR"), "/spanloom.traces.v1.outline.rs"));
}
