//! Refusals and failures.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Serialize;
use spanloom_store::StoreError;

#[derive(Debug, Serialize, JsonSchema)]
pub(super) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    /// What went wrong, for a person to read.
    error: String,
}

impl Problem {
    pub fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self { status, error: error.into() }
    }

    pub fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        match error {
            // The cause names hosts, which are the operator's business.
            StoreError::Unavailable(_) => {
                tracing::debug!("a read failed: {error}");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "Redis is unavailable; try again shortly")
            }
            StoreError::KafkaUnavailable(_) => {
                tracing::debug!("a read failed: {error}");
                Self::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the prompt is in Kafka, which is unavailable; try again shortly",
                )
            }
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
