//! OTLP/HTTP and the feedback routes.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde_json::json;
use spanloom_otlp::{Signal, wire};
use spanloom_signals::Baggage;
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::compression::Compression;
use crate::counters::Route;
use crate::decode::{Content, Encoding};
use crate::intake::{Format, Framing, Intake};
use crate::refusal::Refusal;
use crate::unrouted;
use crate::validate::Rejected;

pub(crate) const PROTOBUF: &str = "application/x-protobuf";
const JSON: &str = "application/json";

/// What sets one OTLP route apart.
struct Export {
    route: Route,
    content: fn(Encoding) -> Content,
    /// The count's name in a partial success.
    rejected_field: &'static str,
}

const TRACES: Export = Export {
    route: Route::Traces,
    content: |encoding| Content::Otlp(Signal::Traces, encoding),
    rejected_field: "rejectedSpans",
};
const LOGS: Export = Export {
    route: Route::Logs,
    content: |encoding| Content::Otlp(Signal::Logs, encoding),
    rejected_field: "rejectedLogRecords",
};
const METRICS: Export =
    Export { route: Route::Metrics, content: Content::Metrics, rejected_field: "rejectedDataPoints" };

pub(crate) fn routes(origins: &[String]) -> Router<Arc<Intake>> {
    let origins = if origins.iter().any(|origin| origin == "*") {
        AllowOrigin::any()
    } else {
        AllowOrigin::list(origins.iter().filter_map(|origin| origin.parse().ok()))
    };
    let cors = CorsLayer::new()
        .allow_origin(origins)
        .allow_methods([Method::POST])
        .allow_headers(AllowHeaders::mirror_request());
    Router::new()
        .route("/v1/traces", post(|state, request| export(state, &TRACES, request)))
        .route("/v1/logs", post(|state, request| export(state, &LOGS, request)))
        .route("/v1/metrics", post(|state, request| export(state, &METRICS, request)))
        .route("/v1/feedback", post(feedback))
        .route("/v1/datasets/{dataset}/ingest", post(feedback))
        .route("/v1/ingest/{dataset}", post(feedback))
        .method_not_allowed_fallback(unrouted::wrong_method)
        .fallback(unrouted::wrong_path)
        .layer(cors.expose_headers([header::RETRY_AFTER]).max_age(Duration::from_secs(7_200)))
}

/// In lower case, and without parameters.
pub(crate) fn header_text(headers: &HeaderMap, name: &str) -> String {
    let value = headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn format(headers: &HeaderMap, content: Content) -> Result<Format, Refusal> {
    let compression = Compression::named(&header_text(headers, header::CONTENT_ENCODING.as_str()))?;
    Ok(Format { framing: Framing::Http, compression, content })
}

async fn export(State(intake): State<Arc<Intake>>, export: &Export, request: Request) -> Response {
    let encoding = match header_text(request.headers(), header::CONTENT_TYPE.as_str()).as_str() {
        PROTOBUF | "application/protobuf" => Some(Encoding::Protobuf),
        JSON => Some(Encoding::Json),
        _ => None,
    };
    let format = match encoding {
        Some(encoding) => format(request.headers(), (export.content)(encoding)),
        None => Err(Refusal::Unsupported(format!("Content-Type must be {PROTOBUF} or {JSON}"))),
    };
    let encoding = encoding.unwrap_or(Encoding::Json);
    let success = |rejected: Rejected| match &rejected.first {
        _ if encoding == Encoding::Protobuf => rejected.to_protobuf(),
        None => "{}".into(),
        Some(cause) => {
            let partial = json!({export.rejected_field: rejected.count.to_string(), "errorMessage": cause.to_string()});
            json!({"partialSuccess": partial}).to_string().into()
        }
    };
    respond(encoding, intake.take(export.route, request, format).await.map(success))
}

/// The body is JSON whatever it is called, since `curl -d` and `sendBeacon` call it something else.
async fn feedback(State(intake): State<Arc<Intake>>, request: Request) -> Response {
    let mut baggage = Baggage::default();
    let mut baggage_bytes = 0;
    for value in request.headers().get_all("baggage") {
        let text = String::from_utf8_lossy(value.as_bytes());
        baggage.read(&text);
        baggage_bytes += text.len();
    }
    let format = format(request.headers(), Content::Feedback { baggage, baggage_bytes });
    respond(Encoding::Json, intake.take(Route::Feedback, request, format).await.map(|_| "{}".into()))
}

fn respond(encoding: Encoding, outcome: Result<Vec<u8>, Refusal>) -> Response {
    let (status, body) = match outcome {
        Ok(body) => (StatusCode::OK, body),
        Err(refusal) => (refusal.status(), rpc_status(&refusal, encoding)),
    };
    let content_type = if encoding == Encoding::Protobuf { PROTOBUF } else { JSON };
    let mut response = (status, [(header::CONTENT_TYPE, content_type)], body).into_response();
    let advice = match status {
        StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
        StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
        _ => None,
    };
    response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A `google.rpc.Status`.
fn rpc_status(refusal: &Refusal, encoding: Encoding) -> Vec<u8> {
    if encoding == Encoding::Json {
        return json!({"code": refusal.code() as i32, "message": refusal.to_string()}).to_string().into();
    }
    let mut status = Vec::new();
    wire::put_varint(&mut status, 1, refusal.code() as u64);
    wire::put_bytes(&mut status, 2, refusal.to_string().as_bytes());
    status
}
