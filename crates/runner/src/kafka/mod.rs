//! The Kafka runner: a consumer for each input topic of a service, and one transactional producer.

pub mod admin;
mod assignment;
mod board;
mod checkpoint;
mod consumer;
mod failpoint;
mod instruments;
mod members;
mod partition;
mod probe;
mod progress;
mod publisher;
pub mod reader;
mod receipt;
mod runner;
mod settings;
mod transaction;

pub use publisher::Publisher;
pub use runner::{Controls, run};
pub use settings::{Cluster, KafkaSettings};

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("Kafka: {0}")]
    Kafka(#[from] rdkafka::error::KafkaError),
    #[error(transparent)]
    Store(#[from] spanloom_store::StoreError),
    #[error("{0}")]
    Other(String),
}
