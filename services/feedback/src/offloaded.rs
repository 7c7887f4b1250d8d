//! The part of the index that has moved to Kafka, and which signals need it.

use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_model::{Millis, TraceId, time};
use spanloom_offload::Shape;
use spanloom_store::{Key, Op, Reply, StoreError, long_list};

use crate::join::Target;
use crate::lookup::SignalKeys;
use crate::stored::{Kind, Storage};

/// The kinds of key that move.
pub const OFFLOADED_KINDS: [&str; 3] = [Kind::Response.name(), Kind::Trace.name(), Kind::Conversation.name()];

/// `write` has stored an answer, a conversation or an entry of a trace, and `reply` is its reply.
pub(crate) fn offer(write: Op, reply: &Reply, storage: &Storage) -> Result<(), StoreError> {
    let Some(offload) = storage.offload.as_ref().filter(|offload| offload.takes_offers()) else { return Ok(()) };
    match write {
        Op::Set { key, value, ttl } => offload.offer(key, Shape::Value, value, ttl),
        append => offload.offer_list(&append, reply)?,
    }
    Ok(())
}

fn shape_of(kind: Kind) -> Shape {
    if kind == Kind::Trace { Shape::List } else { Shape::Value }
}

/// Adds what has moved to the store's replies for these keys. It fetches from Kafka.
pub(crate) fn complete(
    keys: &[(Kind, &Key)],
    replies: &mut [Reply],
    storage: &Storage,
    now: Millis,
) -> Result<(), StoreError> {
    let Some(offload) = &storage.offload else { return Ok(()) };
    let (wanted, replies): (Vec<(&Key, Shape)>, Vec<&mut Reply>) = keys
        .iter()
        .map(|&(kind, key)| (key, shape_of(kind)))
        .zip(replies)
        .filter(|((_, shape), reply)| *shape == Shape::List || **reply == Reply::Nothing)
        .unzip();
    for (reply, moved) in replies.into_iter().zip(offload.read(&offload.locate(&wanted, now)?, now)?) {
        *reply = if *reply == Reply::Nothing {
            moved
        } else {
            long_list::merged([moved.entries(), reply.entries()].into_iter())?
        };
    }
    Ok(())
}

/// For each signal and the target that the store gave it: the most exact thing in Kafka that could give a better one.
/// It asks only the store.
pub(crate) fn better_targets(
    signals: &[(&Signal, Option<&Target>)],
    storage: &Storage,
    now: Millis,
) -> Result<Vec<Option<JoinedBy>>, StoreError> {
    struct Question {
        signal: usize,
        level: JoinedBy,
        key: Key,
        shape: Shape,
    }

    let mut better = vec![None; signals.len()];
    let Some(offload) = &storage.offload else { return Ok(better) };
    let in_store_since = now - time::millis(offload.policy().after);
    let mut questions = Vec::new();
    for (index, &(signal, target)) in signals.iter().enumerate() {
        let SignalKeys { response, trace, conversation } = SignalKeys::of(signal, storage);
        let lacks_response = target.is_none_or(|target| target.joined_by != JoinedBy::Response);
        let is_young = target.is_some_and(|target| target.subject.provenance.ingested > in_store_since);
        let lacks_trace = !target.is_some_and(|target| has_enough_of_trace(signal, target, is_young));
        // The span of a young trace is more likely to be on its way than in Kafka, so the signal first waits for it.
        let in_trace = if signal.span_id.is_some() && !is_young { JoinedBy::Span } else { JoinedBy::Trace };
        let candidates = [
            (JoinedBy::Response, Shape::Value, response.filter(|_| lacks_response)),
            (in_trace, Shape::List, trace.filter(|_| lacks_trace)),
            (JoinedBy::Conversation, Shape::Value, conversation.filter(|_| target.is_none())),
        ];
        for (level, shape, key) in candidates {
            questions.extend(key.map(|key| Question { signal: index, level, key, shape }));
        }
    }
    let keys = Vec::from_iter(questions.iter().map(|question| (&question.key, question.shape)));
    for (question, copies) in questions.iter().zip(offload.locate(&keys, now)?) {
        if copies.exist() {
            better[question.signal].get_or_insert(question.level);
        }
    }
    Ok(better)
}

/// Whether the part of the signal's trace that is in the store has decided its target. If a trace goes on after it has
/// moved, the store has only the part that came later, which need not have the call that ended last.
fn has_enough_of_trace(signal: &Signal, target: &Target, is_young: bool) -> bool {
    let answer = target.answer.as_ref();
    match target.joined_by {
        JoinedBy::Response => answer.is_some_and(|answer| TraceId::from_bytes(&answer.trace_id) == signal.trace_id),
        JoinedBy::Span => is_young,
        JoinedBy::Trace => signal.span_id.is_none() && is_young,
        _ => false,
    }
}
