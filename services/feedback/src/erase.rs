//! Takes erased people out of the index, when the sweep comes across their keys.

use std::time::Duration;

use prost::Message;
use spanloom_erasure::Erased;
use spanloom_store::value::{read_list, read_reply, versioned};
use spanloom_store::{Key, Op, Reply, StoreError, long_list};

use crate::index::append;
use crate::stored::{Answer, Kind, Subject, TraceEntry};

/// The kinds of key that hold people's IDs.
pub(crate) const SWEPT_KINDS: [&str; 4] =
    [Kind::Response.name(), Kind::Conversation.name(), Kind::Trace.name(), Kind::TraceArchive.name()];

/// The writes that take erased people out of one key, whose kind is among [`SWEPT_KINDS`].
pub(crate) fn scrub(
    kind: &str,
    key: &Key,
    value: Reply,
    erased: &Erased,
    ttl: Duration,
) -> Result<Vec<Op>, StoreError> {
    if kind == Kind::Trace.name() {
        let mut writes = Vec::new();
        for (id, mut entry) in read_list::<TraceEntry>(&value)? {
            if entry.forget_people(erased) {
                writes.push(append(key.clone(), id, &entry, ttl));
            }
        }
        return Ok(writes);
    }
    if kind == Kind::TraceArchive.name() {
        return long_list::edit_archive(key, &value, ttl, |value| {
            let mut entry = TraceEntry::decode(value).ok()?;
            entry.forget_people(erased).then(|| entry.encode_to_vec())
        });
    }
    if kind == Kind::Response.name() {
        scrub_value::<Answer>(key, value, |answer| &mut answer.subject, erased, ttl)
    } else {
        scrub_value::<Subject>(key, value, |subject| subject, erased, ttl)
    }
}

fn scrub_value<Stored: Message + Default>(
    key: &Key,
    value: Reply,
    subject_of: fn(&mut Stored) -> &mut Subject,
    erased: &Erased,
    ttl: Duration,
) -> Result<Vec<Op>, StoreError> {
    let Some(mut stored) = read_reply::<Stored>(value)? else { return Ok(Vec::new()) };
    let subject = subject_of(&mut stored);
    Ok(if subject.is_erased(erased) {
        vec![Op::Delete(key.clone())]
    } else if subject.forget_anonymous_id(erased) {
        vec![Op::Set { key: key.clone(), value: versioned(&stored), ttl }]
    } else {
        Vec::new()
    })
}
