//! Hands the records of a request to Kafka, a few at a time, so that the producer's queue never fills.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use spanloom_runner::Topic;

use crate::admission::{Order, Pool, RequestHandle};
use crate::buffer::Buffer;
use crate::refusal::Refusal;

/// For all requests together: half of the producer's queue.
const QUEUE_BYTES: usize = 32 << 20;
/// For one request.
const WINDOW_BYTES: usize = 4 << 20;

/// Ends once the record is safe, or with the reason why it is not.
pub type Delivered = Pin<Box<dyn Future<Output = Result<(), String>> + Send>>;

/// Where the gateway's data goes: Kafka, or the pipeline of `dev`.
pub trait Destination: Send + Sync {
    fn max_record_bytes(&self) -> usize;
    /// Queues the record before it returns, so that the records of a request keep their order.
    fn deliver(&self, topic: Topic, headers: &[(&str, &[u8])], payload: Vec<u8>) -> Delivered;
}

pub(crate) struct RecordWriter {
    destination: Arc<dyn Destination>,
    queue: Pool,
    timeout: Duration,
}

/// What storing takes at most: the records, and the producer's compressed copy of those in flight. Each record is
/// freed as the producer takes its own copy.
pub(crate) fn needed_bytes(records: &[Buffer]) -> usize {
    total_bytes(records) + window_bytes(records)
}

fn total_bytes(records: &[Buffer]) -> usize {
    records.iter().map(|record| record.len()).sum()
}

fn window_bytes(records: &[Buffer]) -> usize {
    let largest = records.iter().map(|record| record.len()).max().unwrap_or(0);
    total_bytes(records).min(WINDOW_BYTES).max(largest)
}

impl RecordWriter {
    pub fn new(destination: Arc<dyn Destination>, timeout: Duration) -> Self {
        let queue = Pool::new(QUEUE_BYTES.max(destination.max_record_bytes()), Order::Strict, usize::MAX);
        Self { destination, queue, timeout }
    }

    pub fn max_record_bytes(&self) -> usize {
        self.destination.max_record_bytes()
    }

    pub async fn write(
        &self,
        handle: &RequestHandle,
        topic: Topic,
        headers: &[(&str, &[u8])],
        records: Vec<Buffer>,
    ) -> Result<(), Refusal> {
        let window = window_bytes(&records);
        let _queued = self.queue.reserve(handle, window, self.timeout).await?;
        let mut in_flight = VecDeque::new();
        let mut bytes_in_flight = 0;
        let mut records = records.into_iter().peekable();
        let mut outcome = Ok(());
        loop {
            while let Some(record) = records.next_if(|next| outcome.is_ok() && bytes_in_flight + next.len() <= window) {
                bytes_in_flight += record.len();
                in_flight.push_back((record.len(), self.destination.deliver(topic, headers, record.into_vec())));
            }
            // Also after a failure, since the others take room in the queue until they end.
            let Some((size, delivery)) = in_flight.pop_front() else { return outcome };
            if let Err(cause) = tokio::time::timeout(self.timeout, delivery).await.map_err(|_| Refusal::TimedOut)? {
                tracing::debug!("a request was not stored: {cause}");
                outcome = Err(Refusal::Unavailable);
            }
            bytes_in_flight -= size;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;
    use crate::admission::Sender;

    #[derive(Default)]
    struct SlowQueue {
        queued: Arc<AtomicUsize>,
        peak: AtomicUsize,
        total: AtomicUsize,
    }

    impl Destination for SlowQueue {
        fn max_record_bytes(&self) -> usize {
            1 << 20
        }

        fn deliver(&self, _: Topic, _: &[(&str, &[u8])], payload: Vec<u8>) -> Delivered {
            let queued = self.queued.clone();
            let size = payload.len();
            self.peak.fetch_max(queued.fetch_add(size, Relaxed) + size, Relaxed);
            self.total.fetch_add(size, Relaxed);
            Box::pin(async move {
                tokio::time::sleep(Duration::from_millis(100)).await;
                queued.fetch_sub(size, Relaxed);
                Ok(())
            })
        }
    }

    #[tokio::test(start_paused = true)]
    async fn many_large_requests_never_overfill_the_queue() {
        let queue = Arc::new(SlowQueue::default());
        let store = Arc::new(RecordWriter::new(queue.clone(), Duration::from_secs(8)));
        let mut writes = tokio::task::JoinSet::new();
        for _ in 0..12 {
            let store = store.clone();
            let records = (0..10).map(|_| Buffer::zeroed(1 << 20).unwrap()).collect();
            writes.spawn(async move {
                store.write(&RequestHandle::new(Sender::default()), Topic::SpanInput, &[], records).await
            });
        }
        assert!(writes.join_all().await.iter().all(Result::is_ok));
        assert_eq!((queue.peak.load(Relaxed), queue.total.load(Relaxed)), (QUEUE_BYTES, 120 << 20));
    }
}
