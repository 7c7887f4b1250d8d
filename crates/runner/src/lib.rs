//! Drives a service from Kafka or in process. A service knows only [`Service`] and [`Outbox`].

mod outbox;
mod service;
mod topic;

pub use outbox::{Outbox, Output, Tally};
pub use service::{Accepted, Backlog, Clock, Failure, Input, Position, Rejection, Service, Subscription};
pub use topic::{Names, Topic};
