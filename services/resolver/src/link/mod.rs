//! Ties a turn to its conversation: needs and gives meet, whichever comes first.

mod cache;
mod decide;
mod evidence;
mod late;
mod merge;

pub(crate) use cache::BatchCache;
pub(crate) use decide::{Verdict, WaitState, decide, prefetch};
pub(crate) use late::{announce, post, reconcile};
