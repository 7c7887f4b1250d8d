//! The feedback service: joins each signal to the response, conversation, user and agent that it concerns.
//!
//! | Step | Decides, with no I/O | Uses the store |
//! | --- | --- | --- |
//! | Index every span and response, for all replicas | | [`index`], [`erase`] |
//! | Hold each signal until it is due for a look-up | [`queue`] | |
//! | Drop a signal that was sent twice, and tell a change | | [`duplicates`] |
//! | Find its target | [`join`] | [`lookup`] |
//! | Wait for a better one, or publish | [`wait`], [`publish`] | |
//! | Pass it on to [`late`] if its target has moved to Kafka | | [`offloaded`] |

mod duplicates;
mod erase;
mod index;
mod join;
mod late;
mod lookup;
mod offloaded;
mod publish;
mod queue;
mod service;
mod settings;
mod stored;
mod wait;

pub use late::LateFeedback;
pub use offloaded::OFFLOADED_KINDS;
pub use service::Feedback;
pub use settings::FeedbackSettings;
