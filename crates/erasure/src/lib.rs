//! What the services share of erasing a person.
//!
//! An erasure leaves a [`mark`] with its time. Services look marks up before they store or use a person's ID, so that
//! input from before that time cannot bring the person back. What they had stored already is under hashed keys, with no
//! index by person, so each service finds it with a [`Sweeper`].

mod marks;
mod requests;
mod sweep;

pub use marks::{Candidates, Erasable, Erased, Provenance, RETENTION, mark};
pub use requests::{SweepRequests, SweptService, TakenRequests, request_sweeps};
pub use sweep::{Scrub, Sweeper};
