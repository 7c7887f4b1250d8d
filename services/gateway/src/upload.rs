//! Receives a body, and reserves memory for its bytes as they arrive, not as they are declared.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

use crate::admission::{DeclaredSize, Pool, RequestHandle, Reservation};
use crate::buffer::Buffer;
use crate::refusal::Refusal;

/// An upload may take as long as it likes at this rate, or faster.
const MIN_BYTES_PER_SECOND: f64 = 65_536.0;
/// This much comes with a request's slot, so small requests never wait for large uploads.
const UNRESERVED_BYTES: usize = 64 << 10;
const RESERVATION_STEP: usize = 256 << 10;

pub(crate) struct Upload<'a> {
    body: &'a mut Body,
    handle: &'a RequestHandle,
    /// How far it may fall behind the minimum rate.
    timeout: Duration,
    on_pace_until: Instant,
    /// What came along with a prefix.
    unread: Bytes,
}

impl<'a> Upload<'a> {
    pub fn new(body: &'a mut Body, handle: &'a RequestHandle, timeout: Duration) -> Self {
        Self { body, handle, timeout, on_pace_until: Instant::now(), unread: Bytes::new() }
    }

    pub fn content_length(&self) -> Option<usize> {
        self.body.size_hint().exact().map(|length| length.try_into().unwrap_or(usize::MAX))
    }

    pub async fn read_prefix<const LENGTH: usize>(&mut self) -> Result<[u8; LENGTH], Refusal> {
        let mut prefix = [0; LENGTH];
        let mut filled = 0;
        while filled < LENGTH {
            let mut chunk = self.next_chunk().await?.ok_or_else(wrong_length)?;
            let taken = chunk.split_to(chunk.len().min(LENGTH - filled));
            prefix[filled..filled + taken.len()].copy_from_slice(&taken);
            filled += taken.len();
            self.unread = chunk;
        }
        Ok(prefix)
    }

    /// Reads to the end, and waits for room in `pool` for up to `max_wait` in all.
    pub async fn read_rest(
        mut self,
        size: DeclaredSize,
        pool: &Pool,
        mut max_wait: Duration,
    ) -> Result<(Buffer, Reservation), Refusal> {
        let mut body = Buffer::Heap(Vec::new());
        let mut memory = pool.open(self.handle, size);
        let mut covered = UNRESERVED_BYTES;
        while let Some(chunk) = self.next_chunk().await? {
            let length = body.len() + chunk.len();
            match size {
                DeclaredSize::AtMost(limit) if length > limit => return Err(Refusal::larger_than(limit)),
                DeclaredSize::Exactly(declared) if length > declared => return Err(wrong_length()),
                _ => {}
            }
            if length > covered {
                covered = length.next_multiple_of(RESERVATION_STEP).min(size.limit());
                let start = Instant::now();
                self.handle.mark_waiting();
                memory.grow_to(covered, max_wait).await?;
                max_wait = max_wait.saturating_sub(start.elapsed());
                self.on_pace_until += start.elapsed();
            }
            body.append(&chunk, size.limit())?;
        }
        if matches!(size, DeclaredSize::Exactly(declared) if body.len() < declared) {
            return Err(wrong_length());
        }
        memory.settle(body.len());
        Ok((body, memory))
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Refusal> {
        if !self.unread.is_empty() {
            return Ok(Some(std::mem::take(&mut self.unread)));
        }
        self.handle.mark_uploading(self.on_pace_until);
        let frame = timeout_at(self.on_pace_until + self.timeout, self.body.frame()).await;
        let Some(frame) = frame.map_err(|_| Refusal::TimedOut)? else { return Ok(None) };
        // Trailers are the only other kind of frame, and they end a body.
        let Ok(chunk) = frame.map_err(|_| Refusal::Interrupted)?.into_data() else { return Ok(None) };
        // Capped at the present, so that a fast start does not excuse a stall later.
        let earned = Duration::from_secs_f64(chunk.len() as f64 / MIN_BYTES_PER_SECOND);
        self.on_pace_until = (self.on_pace_until + earned).min(Instant::now());
        Ok(Some(chunk))
    }
}

fn wrong_length() -> Refusal {
    Refusal::Invalid("the body is not one message of the declared length".into())
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use http_body_util::channel::Channel;

    use super::*;
    use crate::admission::{Order, Sender};

    /// Sends a chunk of each size, one a second, and returns how many bytes were received and reserved.
    async fn upload(size: DeclaredSize, sizes: Vec<usize>) -> Result<(usize, usize), Refusal> {
        let (mut link, body) = Channel::<Bytes, Infallible>::new(1);
        tokio::spawn(async move {
            for size in sizes {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let _ = link.send_data(vec![7; size].into()).await;
            }
        });
        let handle = RequestHandle::new(Sender::default());
        let pool = Pool::new(128 << 20, Order::Overtaking, 1);
        let timeout = Duration::from_secs(8);
        let (body, memory) =
            Upload::new(&mut Body::new(body), &handle, timeout).read_rest(size, &pool, timeout).await?;
        Ok((body.len(), memory.held()))
    }

    #[tokio::test(start_paused = true)]
    async fn a_steady_upload_may_outlast_the_timeout_but_a_trickle_may_not() {
        let largest = 64 << 20;
        assert_eq!(upload(DeclaredSize::Exactly(largest), vec![128 << 10; 512]).await.unwrap(), (largest, largest));
        let trickle = [vec![32 << 20], vec![1_000; 20]].concat();
        assert!(matches!(upload(DeclaredSize::AtMost(largest), trickle).await, Err(Refusal::TimedOut)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_must_keep_to_its_length_or_to_the_limit() {
        assert_eq!(upload(DeclaredSize::AtMost(1 << 20), vec![100_000; 3]).await.unwrap(), (300_000, 300_000));
        assert!(matches!(upload(DeclaredSize::AtMost(10), vec![6, 6]).await, Err(Refusal::TooLarge(_))));
        assert!(matches!(upload(DeclaredSize::Exactly(10), vec![6, 6]).await, Err(Refusal::Invalid(_))));
        assert!(matches!(upload(DeclaredSize::Exactly(10), vec![6]).await, Err(Refusal::Invalid(_))));
    }
}
