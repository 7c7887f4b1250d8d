//! The `feedback` record of a signal.

use spanloom_model::record::{FeedbackRecord, Header, JoinedBy, RecordType};
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Nanos, SpanId, TraceId};
use spanloom_runner::{Outbox, Topic};

use crate::join::{Target, wanted};
use crate::stored::Subject;

fn either<'a>(first: &'a str, second: &'a str) -> Option<&'a str> {
    non_empty(first).or(non_empty(second))
}

/// Says whether the record fits. An unmatched signal keeps the targets that it named.
pub(crate) fn publish(signal: &Signal, target: Option<&Target>, outbox: &mut Outbox) -> bool {
    let nobody = Subject::default();
    let (subject, answer) = target.map_or((&nobody, None), |target| (&target.subject, target.answer.as_ref()));
    let unjoined = if wanted(signal) == JoinedBy::User { JoinedBy::User } else { JoinedBy::Unmatched };
    let joined_by = target.map_or(unjoined, |target| target.joined_by);
    // A signal that names a response which never came does not judge some other response.
    let answer = answer.filter(|answer| {
        signal.response_id.is_empty() || answer.response_id.is_empty() || answer.response_id == signal.response_id
    });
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
    let judged = answer.filter(|_| joined_by == JoinedBy::Response);
    let record = FeedbackRecord {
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
        trace_id: judged.map_or(signal.trace_id, |answer| TraceId::from_bytes(&answer.trace_id)),
        span_id: judged.map_or(signal.span_id, |answer| SpanId::from_number(answer.span_id)),
        agent_name: either(&subject.agent, &signal.agent_name),
        task_type: either(&signal.task_type, &subject.task_type),
        evidence: &signal.evidence,
    };
    outbox.push_json(
        Topic::Records,
        signal.tenant.record_key(header.conversation_id.unwrap_or(&signal.id)).as_bytes(),
        &record,
    )
}
