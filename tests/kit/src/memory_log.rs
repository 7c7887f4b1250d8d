//! A [`TopicLog`] of one partition, in memory.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use spanloom_runner::topic_log::{Location, LogDescription, LogRecord, TopicLog};
use spanloom_store::StoreError;

pub struct MemoryLog(Mutex<Contents>);

pub struct Contents {
    /// `None` if the topic does not exist.
    pub description: Option<LogDescription>,
    pub records: Vec<LogRecord>,
    pub is_away: bool,
    pub records_read: usize,
}

impl Default for MemoryLog {
    fn default() -> Self {
        let description = Some(LogDescription { topic_id: 0, retention: Ok(Duration::MAX) });
        Self(Mutex::new(Contents { description, records: Vec::new(), is_away: false, records_read: 0 }))
    }
}

impl MemoryLog {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    fn reach(&self) -> Result<MutexGuard<'_, Contents>, StoreError> {
        Some(self.contents())
            .filter(|contents| !contents.is_away)
            .ok_or(StoreError::KafkaUnavailable("it is away".into()))
    }
}

impl TopicLog for MemoryLog {
    fn name(&self) -> &str {
        "memory"
    }

    fn describe(&self) -> Result<Option<LogDescription>, StoreError> {
        Ok(self.contents().description.clone())
    }

    fn append(&self, payloads: &[Vec<u8>]) -> Result<Vec<Location>, StoreError> {
        let records = &mut self.reach()?.records;
        let first = records.len();
        records.extend(payloads.iter().map(|payload| LogRecord { headers: Vec::new(), payload: payload.clone() }));
        Ok((first..records.len()).map(|offset| Location { partition: 0, offset: offset as i64 }).collect())
    }

    fn read(&self, locations: &[Location]) -> Result<Vec<Option<LogRecord>>, StoreError> {
        if locations.is_empty() {
            return Ok(Vec::new());
        }
        let mut contents = self.reach()?;
        contents.records_read += locations.len();
        Ok(locations.iter().map(|location| contents.records.get(location.offset as usize).cloned()).collect())
    }
}
