//! The `feedback` record of a signal.

use spanloom_model::record::{FeedbackRecord, Header, JoinedBy, RecordType};
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Nanos, SpanId, TraceId};
use spanloom_runner::{Outbox, Topic};

use crate::join::{Target, wanted};
use crate::stored::{Answer, Subject};

fn either<'a>(first: &'a str, second: &'a str) -> Option<&'a str> {
    non_empty(first).or(non_empty(second))
}

/// Says whether the record fits.
pub(crate) fn publish(signal: &Signal, target: Option<&Target>, outbox: &mut Outbox) -> bool {
    let nobody = Subject::default();
    let subject = target.map_or(&nobody, |target| &target.subject);
    let answer = target.and_then(|target| target.answer.as_ref());
    let joined_by = match target {
        Some(target) => target.joined_by,
        None if wanted(signal) == JoinedBy::User => JoinedBy::User,
        None => JoinedBy::Unmatched,
    };
    let record = feedback_record(signal, joined_by, subject, answer);
    let key = signal.tenant.record_key(record.header.conversation_id.unwrap_or(&signal.id));
    outbox.push_json(Topic::Records, key.as_bytes(), &record)
}

/// The signal is trusted on who sent it, and the target on where the answer was given. Each fills the other's gaps, so an
/// unmatched signal keeps the IDs that it named.
fn feedback_record<'a>(
    signal: &'a Signal,
    joined_by: JoinedBy,
    subject: &'a Subject,
    answer: Option<&'a Answer>,
) -> FeedbackRecord<'a> {
    let time = [signal.time, Nanos(answer.map_or(0, |answer| answer.end))].into_iter().find(|time| *time != Nanos(0));
    let id = Digest::of(&[&signal.tenant.digest().0, b"feedback", signal.id.as_bytes()]);
    let header = Header {
        service: either(&subject.service, &signal.service),
        environment: either(&subject.environment, &signal.environment),
        release: either(&subject.release, &signal.release),
        conversation_id: either(&subject.conversation, &signal.conversation_id),
        user_id: either(&signal.user_id, &subject.user),
        anonymous_id: either(&signal.anonymous_id, &subject.anonymous),
        session_id: either(&signal.session_id, &subject.session),
        ..Header::new(RecordType::Feedback, id, time.unwrap_or(Nanos::from_millis(signal.ingested)), &signal.tenant)
    };
    // A signal that names its response may name any trace beside it, such as that of the request that sent the signal.
    let named_answer = answer.filter(|_| joined_by == JoinedBy::Response);
    FeedbackRecord {
        header,
        kind: signal.kind,
        name: &signal.name,
        value: Some(&signal.value).filter(|value| !value.is_null()),
        comment: non_empty(&signal.comment),
        properties: Some(&signal.properties).filter(|properties| !properties.is_empty()),
        signal_id: &signal.id,
        joined_by,
        response_id: either(&signal.response_id, answer.map_or("", |answer| &answer.response_id)),
        response_record_id: answer.and_then(|answer| Digest::from_bytes(&answer.record_id)),
        trace_id: named_answer.map_or(signal.trace_id, |answer| TraceId::from_bytes(&answer.trace_id)),
        span_id: named_answer.map_or(signal.span_id, |answer| SpanId::from_number(answer.span_id)),
        agent_name: either(&subject.agent, &signal.agent_name),
        task_type: either(&signal.task_type, &subject.task_type),
        evidence: &signal.evidence,
    }
}
