//! Holds each trace until the rest of it has come, or is no longer worth waiting for.

mod buffer;
mod gaps;
mod queue;

pub(crate) use buffer::{Held, Member, Outputs};
pub(crate) use queue::{Queue, Ticket, Urgency};
