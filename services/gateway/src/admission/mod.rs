//! Shares connections, request slots and memory among senders.
//!
//! Nothing is set aside for a sender that is not there, so a lone one can use everything. When something runs out, it
//! is taken back from whoever has the most: first among projects, and then among the keys of a project.

mod accounting;
mod connections;
mod pool;
mod request_handle;
mod sender;

pub(crate) use accounting::{DeclaredSize, Order};
pub(crate) use connections::{Connection, Connections};
pub(crate) use pool::{Pool, Reservation};
pub(crate) use request_handle::RequestHandle;
pub(crate) use sender::Sender;
