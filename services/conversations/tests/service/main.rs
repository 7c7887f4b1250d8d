//! Records go into the service, and the API is read, with the store in memory.

mod api;
mod budget;
mod erasure;
mod rig;
mod summaries;
mod transcripts;
