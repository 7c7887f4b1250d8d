//! Ties a turn to its conversation: needs and gives meet, whichever comes first.

mod decide;
mod evidence;
mod late;
mod ledger;
mod merge;

pub(crate) use decide::{Patience, Verdict, decide, prefetch};
pub(crate) use late::{announce, post, reconcile};
pub(crate) use ledger::Ledger;
