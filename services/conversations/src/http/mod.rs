//! The read API and the web page.

mod access;
mod endpoints;
mod openapi;
mod page;
mod problem;
mod query;

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::get;
use tokio::sync::Semaphore;

use self::problem::Problem;
use crate::ConversationReader;

/// Each read holds a thread, a Redis connection and a whole conversation.
const CONCURRENT_READS: usize = 8;
const CONCURRENT_FETCHES: usize = 2;

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

#[derive(Clone)]
struct Api {
    reader: ConversationReader,
    reads: Arc<Semaphore>,
    /// For the reads that may fetch from Kafka.
    fetches: Arc<Semaphore>,
}

pub(crate) fn router(reader: ConversationReader) -> Router {
    let description = axum::Json(openapi::description());
    endpoints::routes()
        .with_state(Api {
            reader,
            reads: Arc::new(Semaphore::new(CONCURRENT_READS)),
            fetches: Arc::new(Semaphore::new(CONCURRENT_FETCHES)),
        })
        .route("/api/v1/openapi.json", get(description))
        .merge(page::routes())
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "no such path; /api/v1/openapi.json lists them"))
        .layer(map_response(async |mut response: Response| {
            for (name, value) in HEADERS {
                response.headers_mut().insert(name, HeaderValue::from_static(value));
            }
            response
        }))
}
