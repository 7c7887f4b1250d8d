//! Ties a turn to its conversation: needs and gives meet, whichever comes first.

mod cache;
mod decide;
mod evidence;
mod late;
mod merge;

pub(crate) use cache::Ledger;
pub(crate) use decide::{Patience, Verdict, decide, prefetch};
pub(crate) use late::{announce, post, reconcile};
