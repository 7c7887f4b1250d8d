//! OTLP/gRPC. Messages stay encoded, so no generated service is needed.

use std::borrow::Cow;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::post;
use bytes::{Buf, BufMut};
use spanloom_otlp::Signal;
use tonic::Status;
use tonic::codec::{Codec, CompressionEncoding, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::Grpc;

use crate::intake::{Intake, count};
use crate::refusal::Refusal;

const TRACES: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const LOGS: &str = "/opentelemetry.proto.collector.logs.v1.LogsService/Export";

pub(crate) fn routes() -> Router<Arc<Intake>> {
    Router::new()
        .route(TRACES, post(|state, request| export(state, Signal::Traces, request)))
        .route(LOGS, post(|state, request| export(state, Signal::Logs, request)))
        .fallback(async || Status::unimplemented("only traces and logs are taken").into_http::<Body>())
}

async fn export(State(intake): State<Arc<Intake>>, signal: Signal, request: Request) -> Response {
    let route = if signal == Signal::Traces { "grpc_traces" } else { "grpc_logs" };
    let refuse = |refusal: Refusal| {
        count(route, refusal.statuses().0);
        Status::new(refusal.statuses().1, refusal.to_string())
    };
    let work = async {
        let mut pass = Some(intake.admit(request.headers())?);
        let intake = &intake;
        let method = tower::service_fn(|request: tonic::Request<Vec<u8>>| {
            let decode = move |_| Ok(spanloom_otlp::decode_protobuf(Cow::Owned(request.into_inner()), Some(signal))?);
            let pass = pass.take();
            async move {
                let rejected =
                    intake.take(pass.ok_or(Refusal::Busy).map_err(refuse)?, signal, decode).await.map_err(refuse)?;
                count(route, StatusCode::OK);
                Ok(tonic::Response::new(rejected.to_protobuf()))
            }
        });
        let mut grpc = Grpc::new(Raw)
            .accept_compressed(CompressionEncoding::Gzip)
            .max_decoding_message_size(intake.settings.max_request_bytes.0);
        let response = grpc.unary(method, request).await;
        // tonic calls a message that is too large "out of range", which OTLP clients would send again.
        match Status::from_header_map(response.headers()).map(|status| status.code()) {
            Some(tonic::Code::OutOfRange) => Err(Refusal::larger_than(intake.settings.max_request_bytes.0)),
            _ => Ok(response.map(Body::new)),
        }
    };
    intake.in_time(work).await.unwrap_or_else(|refusal| refuse(refusal).into_http())
}

struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = Vec<u8>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, message: Vec<u8>, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Vec<u8>>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining()).into()))
    }
}
