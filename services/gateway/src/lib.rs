//! The gateway: OTLP over HTTP and gRPC, and feedback, for teams that have no Collector.
//!
//! It answers success only once its [`Destination`] has the data.

mod grpc;
mod http;
mod intake;
mod listen;
mod refusal;
mod screen;
mod settings;

pub use intake::{Delivered, Destination};
pub use listen::Gateway;
pub use settings::GatewaySettings;
