//! OTLP/HTTP and the feedback routes.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request as HttpRequest, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::json;
use spanloom_model::{Nanos, time};
use spanloom_otlp::{self as otlp, Document, Request, Signal, wire};
use spanloom_signals::Baggage;
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

use crate::intake::{Intake, count};
use crate::refusal::Refusal;
use crate::screen::Rejected;

const PROTOBUF: &str = "application/x-protobuf";
const JSON: &str = "application/json";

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
        .route("/v1/traces", post(|state, request| export(state, Signal::Traces, request)))
        .route("/v1/logs", post(|state, request| export(state, Signal::Logs, request)))
        .route("/v1/feedback", post(feedback))
        .route("/v1/datasets/{dataset}/ingest", post(feedback))
        .route("/v1/ingest/{dataset}", post(feedback))
        .fallback(async || (StatusCode::NOT_FOUND, "the routes are /v1/traces, /v1/logs and /v1/feedback\n"))
        .layer(cors.expose_headers([header::RETRY_AFTER]).max_age(Duration::from_secs(7_200)))
}

fn header_text(headers: &HeaderMap, name: header::HeaderName) -> String {
    let value = headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// Returns a way to get the plain body, which is work for a thread that may block.
async fn read(
    intake: &Intake,
    headers: &HeaderMap,
    body: Body,
) -> Result<impl FnOnce(usize) -> Result<Vec<u8>, Refusal> + use<>, Refusal> {
    let is_compressed = match header_text(headers, header::CONTENT_ENCODING).as_str() {
        "" | "identity" => false,
        "gzip" | "x-gzip" | "zstd" => true,
        _ => return Err(Refusal::Unsupported("Content-Encoding must be gzip or zstd")),
    };
    let limit = intake.settings.max_request_bytes.0;
    if body.size_hint().lower() > limit as u64 {
        return Err(Refusal::larger_than(limit));
    }
    let collected = Limited::new(body, limit).collect().await;
    let broken = || Refusal::Invalid("the body was cut short".into());
    let bytes = collected
        .map_err(|error| if error.is::<LengthLimitError>() { Refusal::larger_than(limit) } else { broken() })?
        .to_bytes();
    Ok(move |limit| if is_compressed { Ok(otlp::decompress(&bytes, limit)?) } else { Ok(bytes.into()) })
}

async fn export(State(intake): State<Arc<Intake>>, signal: Signal, request: HttpRequest) -> Response {
    let (head, body) = request.into_parts();
    let content_type = header_text(&head.headers, header::CONTENT_TYPE);
    let is_protobuf = matches!(content_type.as_str(), PROTOBUF | "application/protobuf");
    let work = async {
        let pass = intake.admit(&head.headers)?;
        if !is_protobuf && content_type != JSON {
            return Err(Refusal::Unsupported("Content-Type must be application/x-protobuf or application/json"));
        }
        let plain = read(&intake, &head.headers, body).await?;
        intake.take(pass, signal, move |limit| decode(plain(limit)?, is_protobuf, signal)).await
    };
    let (route, rejected_field) =
        if signal == Signal::Traces { ("traces", "rejectedSpans") } else { ("logs", "rejectedLogRecords") };
    let success = |rejected: Rejected| match rejected.count {
        _ if is_protobuf => rejected.to_protobuf(),
        0 => "{}".into(),
        count => json!({"partialSuccess": {rejected_field: count.to_string(), "errorMessage": rejected.message()}})
            .to_string()
            .into(),
    };
    respond(route, is_protobuf, intake.in_time(work).await.map(success))
}

fn decode(body: Vec<u8>, is_protobuf: bool, signal: Signal) -> Result<Request<'static>, Refusal> {
    if is_protobuf {
        return Ok(otlp::decode_protobuf(Cow::Owned(body), Some(signal))?);
    }
    match otlp::decode_json(&String::from_utf8_lossy(&body))? {
        Document::Otlp(request) => Ok(request),
        Document::Json(json) if json.split_whitespace().collect::<String>() == "{}" => decode(Vec::new(), true, signal),
        Document::Json(_) => Err(Refusal::Invalid("not OTLP: the JSON has no resourceSpans or resourceLogs".into())),
    }
}

/// The body is JSON whatever it is called, since `curl -d` and `sendBeacon` call it something else.
async fn feedback(State(intake): State<Arc<Intake>>, request: HttpRequest) -> Response {
    let (head, body) = request.into_parts();
    let mut baggage = Baggage::default();
    head.headers.get_all("baggage").iter().for_each(|value| baggage.read(&String::from_utf8_lossy(value.as_bytes())));
    let work = async {
        let pass = intake.admit(&head.headers)?;
        let plain = read(&intake, &head.headers, body).await?;
        let convert = move |limit| {
            let complete = || Some((format!("{:032x}", fastrand::u128(..)), Nanos::from_millis(time::now())));
            let converted =
                spanloom_signals::feedback_request(&String::from_utf8_lossy(&plain(limit)?), &baggage, complete);
            decode(converted.map_err(|error| Refusal::Invalid(error.to_string()))?, true, Signal::Logs)
        };
        intake.take(pass, Signal::Logs, convert).await?.first.map_or(Ok(()), Err)
    };
    respond("feedback", false, intake.in_time(work).await.map(|()| "{}".into()))
}

/// A refusal is a `google.rpc.Status`, in the encoding of the request.
fn respond(route: &'static str, is_protobuf: bool, outcome: Result<Vec<u8>, Refusal>) -> Response {
    let (status, body) = outcome.map(|body| (StatusCode::OK, body)).unwrap_or_else(|refusal| {
        let ((status, code), mut body) = (refusal.statuses(), Vec::new());
        if is_protobuf {
            wire::put_varint(&mut body, 1, code as u64);
            wire::put_bytes(&mut body, 2, refusal.to_string().as_bytes());
        } else {
            body = json!({"code": code as i32, "message": refusal.to_string()}).to_string().into();
        }
        (status, body)
    });
    count(route, status);
    let mut response =
        (status, [(header::CONTENT_TYPE, if is_protobuf { PROTOBUF } else { JSON })], body).into_response();
    let advice = match status {
        StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
        StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
        _ => None,
    };
    response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
