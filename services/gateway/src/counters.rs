//! Counts every answer. gRPC answers are counted under the HTTP status of the same meaning.

use std::time::Duration;

use axum::http::StatusCode;
use metrics::Counter;
use spanloom_runner::warnings;

use crate::refusal::Refusal;
use crate::settings::IngestKey;
use crate::validate::Rejected;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Traces,
    Logs,
    Feedback,
    Metrics,
    GrpcTraces,
    GrpcLogs,
    GrpcMetrics,
    /// A sender of telemetry that has the wrong path, method or port.
    Misdirected,
    /// Anything else that fits no route, such as a scanner or a health check.
    Other,
}

impl Route {
    const WITH_DATA: [Self; 5] = [Self::Traces, Self::Logs, Self::Feedback, Self::GrpcTraces, Self::GrpcLogs];

    fn label(self) -> &'static str {
        match self {
            Self::Traces => "traces",
            Self::Logs => "logs",
            Self::Feedback => "feedback",
            Self::Metrics => "metrics",
            Self::GrpcTraces => "grpc_traces",
            Self::GrpcLogs => "grpc_logs",
            Self::GrpcMetrics => "grpc_metrics",
            Self::Misdirected => "misdirected",
            Self::Other => "other",
        }
    }
}

fn requests(route: Route, status: u16) -> Counter {
    metrics::counter!("spanloom_gateway_requests_total", "route" => route.label(), "status" => status.to_string())
}

fn rejected_items() -> Counter {
    metrics::counter!("spanloom_gateway_rejected_items_total")
}

/// An alert on an increase would miss the first step of a series that did not start at zero.
pub(crate) fn start_at_zero() {
    for route in Route::WITH_DATA.into_iter().chain([Route::Metrics, Route::GrpcMetrics]) {
        for status in [200, 400, 401, 403, 413, 415, 503] {
            requests(route, status).increment(0);
        }
    }
    for status in [404, 405, 431] {
        requests(Route::Misdirected, status).increment(0);
    }
    for status in [404, 405] {
        requests(Route::Other, status).increment(0);
    }
    rejected_items().increment(0);
}

pub(crate) fn count(route: Route, status: StatusCode) {
    requests(route, status.as_u16()).increment(1);
}

pub(crate) fn count_outcome(route: Route, outcome: &Result<Rejected, Refusal>, key: Option<&IngestKey>) {
    count(route, outcome.as_ref().map_or_else(Refusal::status, |_| StatusCode::OK));
    if !Route::WITH_DATA.contains(&route) {
        return;
    }
    let cause = match outcome {
        Ok(rejected) => {
            rejected_items().increment(rejected.count as u64);
            rejected.first.as_ref()
        }
        Err(refusal) => Some(refusal),
    };
    if let Some(cause) = cause.filter(|cause| cause.status().is_client_error()) {
        warn_of_loss(route, cause.status(), key);
    }
}

/// The counters have no project label, so the log says whom to ask. A refusal's text could quote input, and is left out.
fn warn_of_loss(route: Route, status: StatusCode, key: Option<&IngestKey>) {
    if !warnings::is_due("refused data", WARNING_INTERVAL) {
        return;
    }
    let sender = key.map_or("an unknown sender".into(), |key| format!("{}/{}", key.organization, key.project));
    tracing::warn!("refused data from {sender} on the {} route: {status}", route.label());
}
