//! What every route does: check the key and the limits, and hand the data on.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;

use axum::http::{HeaderMap, header};
use spanloom_model::Tenant;
use spanloom_model::keys::KeyHash;
use spanloom_otlp::{Request, Signal};
use spanloom_runner::Topic;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::GatewaySettings;
use crate::refusal::Refusal;
use crate::screen::{self, Rejected, Rules};
use crate::settings::IngestKey;

/// Ends once the record is safe, or with the reason why it is not.
pub type Delivered = Pin<Box<dyn Future<Output = Result<(), String>> + Send>>;

/// Where the gateway's data goes: Kafka, or the pipeline of `dev`.
pub trait Destination: Send + Sync {
    fn max_record_bytes(&self) -> usize;
    /// Queues the record before it returns, so that the records of a request keep their order.
    fn deliver(&self, topic: Topic, headers: &[(&str, &[u8])], payload: Vec<u8>) -> Delivered;
}

pub(crate) struct Intake {
    pub settings: GatewaySettings,
    keys: HashMap<KeyHash, IngestKey>,
    places: Arc<Semaphore>,
    destination: Arc<dyn Destination>,
}

/// A request that has been let in.
pub(crate) struct Pass {
    key: Option<IngestKey>,
    place: OwnedSemaphorePermit,
}

impl Intake {
    pub fn new(settings: &GatewaySettings, destination: Arc<dyn Destination>) -> Self {
        let keys = settings.keys.iter().map(|key| (key.hash, key.clone())).collect();
        Self { settings: settings.clone(), keys, places: Arc::new(Semaphore::new(settings.max_requests)), destination }
    }

    /// Comes before the body is read, so that a stranger costs nothing.
    pub fn admit(&self, headers: &HeaderMap) -> Result<Pass, Refusal> {
        let hash = headers.get(header::AUTHORIZATION).and_then(|value| KeyHash::of_bearer(value.to_str().ok()?));
        let key = hash.and_then(|hash| self.keys.get(&hash)).cloned();
        if key.is_none() && !self.keys.is_empty() {
            return Err(Refusal::NoKey);
        }
        Ok(Pass { key, place: self.places.clone().try_acquire_owned().map_err(|_| Refusal::Busy)? })
    }

    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        tokio::time::timeout(self.settings.timeout.0, work).await.unwrap_or(Err(Refusal::TimedOut))
    }

    pub async fn take(
        &self,
        Pass { key, place }: Pass,
        signal: Signal,
        decode: impl FnOnce(usize) -> Result<Request<'static>, Refusal> + Send + 'static,
    ) -> Result<Rejected, Refusal> {
        let signals_only = key.as_ref().is_some_and(|key| key.browser);
        let rules = Rules {
            signals_only,
            record_bytes: self.destination.max_record_bytes(),
            request_bytes: self.settings.max_request_bytes.0,
        };
        let screen = move || {
            let request = decode(rules.request_bytes)?;
            if request.signal != signal {
                return Err(Refusal::Invalid("the body holds another signal than this route takes".into()));
            }
            // The place goes along, so that work which outlives its request still counts.
            screen::records(request, &rules).map(|screened| (screened, place))
        };
        let ((records, rejected), _place) =
            tokio::task::spawn_blocking(screen).await.map_err(|_| Refusal::Unavailable)??;
        let topic = if signal == Signal::Traces { Topic::SpanInput } else { Topic::LogInput };
        let tenant = key.iter().flat_map(|key| {
            [
                (Tenant::ORGANIZATION_HEADER, key.organization.as_bytes()),
                (Tenant::PROJECT_HEADER, key.project.as_bytes()),
            ]
        });
        let headers: Vec<_> = tenant.collect();
        let deliveries: Vec<Delivered> =
            records.into_iter().map(|record| self.destination.deliver(topic, &headers, record)).collect();
        for delivery in deliveries {
            delivery.await.map_err(|cause| {
                tracing::debug!("a request was not stored: {cause}");
                Refusal::Unavailable
            })?;
        }
        metrics::counter!("spanloom_gateway_rejected_items_total").increment(rejected.count as u64);
        Ok(rejected)
    }
}

/// gRPC requests are counted under the HTTP status of the same meaning.
pub(crate) fn count(route: &'static str, status: axum::http::StatusCode) {
    metrics::counter!("spanloom_gateway_requests_total", "route" => route, "status" => status.as_u16().to_string())
        .increment(1);
}
