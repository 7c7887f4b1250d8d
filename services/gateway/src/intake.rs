//! What every route does: check the key, find room, and take the request from its body to Kafka.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, Version, header};
use http_body_util::BodyExt;
use spanloom_config::keys::KeyHash;
use spanloom_model::Tenant;
use spanloom_otlp::Signal;
use spanloom_runner::Topic;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::GatewaySettings;
use crate::admission::{Connection, DeclaredSize, Order, Pool, RequestHandle, Reservation, Sender};
use crate::compression::Compression;
use crate::counters::{self, Route};
use crate::decode::{Content, DecodeError, Payload};
use crate::refusal::Refusal;
use crate::settings::IngestKey;
use crate::upload::Upload;
use crate::validate::{Rejected, RequestLimits, Validated};
use crate::writer::{self, Destination, RecordWriter};

const WAITING_REQUESTS_PER_SLOT: usize = 2;
const MAX_BROWSER_REQUEST_BYTES: usize = 1 << 20;
/// While a request waits, its unread body piles up in the connection. A public key gets little time for that.
const MAX_BROWSER_WAIT: Duration = Duration::from_millis(500);
/// Below this, what the allocator keeps is not worth the time to give back.
const LARGE_DECODE_BYTES: usize = 16 << 20;
/// So that one large request does not hold up all others.
const MIN_DECODERS: usize = 2;
/// Each thread that has decoded keeps some freed memory, so there are few.
const MAX_DECODERS: usize = 8;

/// How a body is wrapped.
pub(crate) enum Framing {
    Http,
    /// One message, after a byte that says whether it is compressed, and four that give its length.
    Grpc,
}

/// What the route and the headers say about a body.
pub(crate) struct Format {
    pub framing: Framing,
    pub compression: Option<Compression>,
    pub content: Content,
}

struct Key {
    settings: IngestKey,
    sender: Sender,
}

pub(crate) struct Intake {
    keys: HashMap<KeyHash, Arc<Key>>,
    max_request_bytes: usize,
    timeout: Duration,
    // A request reserves from these in this order, and then from the writer's queue, so none waits in a circle.
    slots: Pool,
    uploads: Pool,
    work: Pool,
    decoders: Semaphore,
    release_freed_memory: fn(),
    writer: RecordWriter,
}

impl Intake {
    pub fn new(settings: &GatewaySettings, destination: Arc<dyn Destination>, release_freed_memory: fn()) -> Self {
        let mut keys = HashMap::new();
        let mut projects = HashMap::new();
        for (number, key) in (1..).zip(&settings.keys) {
            let project = *projects.entry((&key.organization, &key.project)).or_insert(number);
            keys.insert(key.hash, Arc::new(Key { settings: key.clone(), sender: Sender { project, key: number } }));
        }
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            keys,
            max_request_bytes: settings.max_request_bytes.0,
            timeout: settings.timeout.0,
            slots: Pool::new(settings.max_requests, Order::Strict, WAITING_REQUESTS_PER_SLOT * settings.max_requests),
            // Only requests that have a slot wait for these.
            uploads: Pool::new(settings.upload_bytes(), Order::Overtaking, usize::MAX),
            work: Pool::new(settings.work_bytes(), Order::Strict, usize::MAX),
            decoders: Semaphore::new(cores.clamp(MIN_DECODERS, MAX_DECODERS)),
            release_freed_memory,
            writer: RecordWriter::new(destination, settings.timeout.0),
        }
    }

    pub fn has_valid_key(&self, headers: &HeaderMap) -> bool {
        self.key(headers).is_some()
    }

    fn key(&self, headers: &HeaderMap) -> Option<&Arc<Key>> {
        self.keys.get(&KeyHash::of_bearer(headers.get(header::AUTHORIZATION)?.to_str().ok()?)?)
    }

    /// Takes a request, and counts the outcome. A fault in `format` is told only to a sender that has a key.
    pub async fn take(
        self: Arc<Self>,
        route: Route,
        request: Request,
        format: Result<Format, Refusal>,
    ) -> Result<Rejected, Refusal> {
        let (head, mut body) = request.into_parts();
        let key = self.key(&head.headers).cloned();
        let connection = head.extensions.get::<Connection>().cloned();
        let is_http1 = head.version < Version::HTTP_2;
        drop(head);
        // In a task of its own, so that reservations end when the work does: no sooner if the sender hangs up, and no
        // later if the connection is stuck.
        let task = tokio::spawn(async move {
            let outcome = match format {
                _ if key.is_none() && !self.keys.is_empty() => Err(Refusal::NoKey),
                Ok(format) => self.process(key.as_deref(), connection, format, &mut body).await,
                Err(refusal) => Err(refusal),
            };
            counters::count_outcome(route, &outcome, key.as_ref().map(|key| &key.settings));
            if outcome.is_err() && is_http1 && !body.is_end_stream() {
                tokio::spawn(tokio::time::timeout(self.timeout, discard(body)));
            }
            outcome
        });
        task.await.unwrap_or(Err(Refusal::Unavailable))
    }

    async fn process(
        &self,
        key: Option<&Key>,
        connection: Option<Connection>,
        format: Format,
        body: &mut Body,
    ) -> Result<Rejected, Refusal> {
        let handle = RequestHandle::new(key.map(|key| key.sender).unwrap_or_default());
        let _active = connection.map(|connection| connection.begin_request(handle.sender));
        let limits = self.limits(key, &format.content);
        let is_traces = matches!(format.content, Content::Otlp(Signal::Traces, _));
        if is_traces && limits.is_browser {
            return Err(Refusal::NotForBrowsers);
        }
        let max_wait = if limits.is_browser { MAX_BROWSER_WAIT.min(self.timeout) } else { self.timeout };
        let receive = async {
            let slot = self.slots.reserve(&handle, 1, max_wait).await?;
            let upload = Upload::new(body, &handle, self.timeout);
            self.receive(upload, format, &limits, max_wait).await.map(|received| (slot, received))
        };
        let (_slot, (payload, upload_memory)) = tokio::select! {
            received = receive => received?,
            () = handle.evicted() => return Err(Refusal::Busy),
        };
        if !handle.mark_received() {
            return Err(Refusal::Busy);
        }
        let (validated, _work_memory) = self.decode(&handle, payload, limits).await?;
        drop(upload_memory);

        let mut headers = Vec::new();
        if let Some(Key { settings, .. }) = key {
            headers.push((Tenant::ORGANIZATION_HEADER, settings.organization.as_bytes()));
            headers.push((Tenant::PROJECT_HEADER, settings.project.as_bytes()));
            headers.extend(settings.owner.as_ref().map(|owner| (Tenant::KEY_OWNER_HEADER, owner.as_bytes())));
        }
        let topic = if is_traces { Topic::SpanInput } else { Topic::LogInput };
        self.writer.write(&handle, topic, &headers, validated.records).await?;
        Ok(validated.rejected)
    }

    fn limits(&self, key: Option<&Key>, content: &Content) -> RequestLimits {
        let is_browser = key.is_some_and(|key| key.settings.browser);
        let mut request_bytes = self.max_request_bytes;
        if is_browser {
            request_bytes = request_bytes.min(MAX_BROWSER_REQUEST_BYTES);
        }
        if matches!(content, Content::Feedback { .. }) {
            request_bytes = request_bytes.min(spanloom_signals::MAX_JSON_BYTES);
        }
        RequestLimits { is_browser, request_bytes, record_bytes: self.writer.max_record_bytes() }
    }

    async fn receive(
        &self,
        mut upload: Upload<'_>,
        format: Format,
        limits: &RequestLimits,
        max_wait: Duration,
    ) -> Result<(Payload, Reservation), Refusal> {
        let (length, compression) = match format.framing {
            Framing::Http => (upload.content_length(), format.compression),
            Framing::Grpc => {
                let [flag, length @ ..] = upload.read_prefix::<5>().await?;
                let compression = match (flag, format.compression) {
                    (0, _) => None,
                    (1, Some(compression)) => Some(compression),
                    _ => return Err(Refusal::Invalid("the compression flag does not match grpc-encoding".into())),
                };
                (Some(u32::from_be_bytes(length) as usize), compression)
            }
        };
        let size = length.map_or(DeclaredSize::AtMost(limits.request_bytes), DeclaredSize::Exactly);
        if size.limit() > limits.request_bytes {
            return Err(Refusal::larger_than(limits.request_bytes));
        }
        let (body, memory) = upload.read_rest(size, &self.uploads, max_wait).await?;
        Ok((Payload { content: format.content, compression, body }, memory))
    }

    /// The memory that decoding needs is known only as it goes. If a step needs more than is free, the request frees
    /// all that it holds, waits for the larger amount, and starts again.
    async fn decode(
        &self,
        handle: &RequestHandle,
        payload: Payload,
        limits: RequestLimits,
    ) -> Result<(Validated, Reservation), Refusal> {
        let payload = Arc::new(payload);
        let mut wanted = payload.expected_bytes(&limits);
        let mut max_wait = self.timeout;
        loop {
            let start = Instant::now();
            let mut memory = self.work.reserve(handle, wanted.min(self.work.capacity()), max_wait).await?;
            max_wait = max_wait.saturating_sub(start.elapsed());
            let _decoder = self.decoders.acquire().await;
            let payload = payload.clone();
            let release_freed_memory = self.release_freed_memory;
            let attempt = tokio::task::spawn_blocking(move || {
                let outcome = payload.to_records(&limits, &mut memory);
                if memory.held() >= LARGE_DECODE_BYTES {
                    release_freed_memory();
                }
                (outcome, memory)
            });
            let (outcome, mut memory) = attempt.await.map_err(|_| Refusal::Unavailable)?;
            match outcome {
                Ok(validated) => {
                    memory.settle(writer::needed_bytes(&validated.records));
                    return Ok((validated, memory));
                }
                Err(DecodeError::Refused(refusal)) => return Err(refusal),
                Err(DecodeError::NeedsBytes(total)) if total > self.work.capacity() => {
                    return Err(Refusal::TooLarge("decoding the request takes more than gateway.memory_budget".into()));
                }
                // Doubling keeps the tries few.
                Err(DecodeError::NeedsBytes(total)) => wanted = total.max(2 * memory.held()),
            }
        }
    }
}

/// Many HTTP/1 clients read the answer only after they have sent everything, and would see a broken connection instead.
async fn discard(mut body: Body) {
    while let Some(Ok(_)) = body.frame().await {}
}
