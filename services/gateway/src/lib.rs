//! The gateway: OTLP over HTTP and gRPC, and feedback, for teams that have no Collector.
//!
//! It answers success only once its [`Destination`] has the data. A request goes from `listen` to `http` or `grpc`, and
//! then `intake` takes it through `upload`, `decode`, `validate` and `writer`. `admission` shares memory and
//! connections among senders.

mod admission;
mod buffer;
mod compression;
mod counters;
mod data_points;
mod decode;
mod grpc;
mod http;
mod intake;
mod json_cost;
mod listen;
mod refusal;
mod session;
mod settings;
mod unrouted;
mod upload;
mod validate;
mod writer;

pub use listen::Gateway;
pub use settings::GatewaySettings;
pub use writer::{Delivered, Destination};
