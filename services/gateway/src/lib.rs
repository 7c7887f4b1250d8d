//! Receives OTLP and feedback over HTTP and gRPC.
