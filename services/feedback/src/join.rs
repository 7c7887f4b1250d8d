//! Chooses a signal's target from what the index has for it: the most exact one wins.

use foldhash::HashMap;
use spanloom_model::SpanId;
use spanloom_model::judged::{Closest, MatchedBy, Named, closest_answer};
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;

use crate::stored::{Answer, NO_SPAN, Subject, TraceEntry};

/// Bounds the walk up a trace whose parents form a cycle.
const MAX_ANCESTORS: usize = 256;

#[derive(Debug)]
pub(crate) struct Target {
    pub joined_by: JoinedBy,
    pub subject: Subject,
    /// The answer that the signal judges.
    pub answer: Option<Answer>,
}

/// What the index has under each of the IDs that a signal names.
pub(crate) struct Indexed<'a> {
    pub response: Option<&'a Answer>,
    /// Empty if the signal names no trace, or an unknown one.
    pub trace: &'a Trace<'a>,
    pub conversation: Option<&'a Subject>,
}

/// The most exact thing that a signal names.
pub(crate) fn wanted(signal: &Signal) -> JoinedBy {
    match signal {
        Signal { response_id, .. } if !response_id.is_empty() => JoinedBy::Response,
        Signal { trace_id: Some(_), span_id: Some(_), .. } => JoinedBy::Span,
        Signal { trace_id: Some(_), .. } => JoinedBy::Trace,
        Signal { conversation_id, .. } if !conversation_id.is_empty() => JoinedBy::Conversation,
        _ if [&signal.user_id, &signal.anonymous_id, &signal.session_id].iter().any(|id| !id.is_empty()) => {
            JoinedBy::User
        }
        _ => JoinedBy::Unmatched,
    }
}

pub(crate) fn target(signal: &Signal, indexed: &Indexed<'_>) -> Option<Target> {
    let trace = indexed.trace;
    let span = signal.span_id.map(SpanId::number).and_then(|id| trace.spans.get(&id));
    // One trace may hold several conversations, and a signal stays within that of its span, or of the root.
    let is_in_scope = |answer: &Answer| match (span, trace.root) {
        (Some(span), _) => {
            answer.subject.conversation == span.subject.conversation && trace.is_beneath(answer.span_id, span.id)
        }
        (None, Some(root)) => root.conversation.is_empty() || root.conversation == answer.subject.conversation,
        (None, None) => true,
    };
    let named = Named { response_id: non_empty(&signal.response_id), span_id: signal.span_id };
    let closest = closest_answer(named, &trace.answers, indexed.response, is_in_scope);

    let (joined_by, subject) = match (&closest, span) {
        (Some(Closest { answer, matched_by: MatchedBy::ResponseId, .. }), _) => (JoinedBy::Response, &answer.subject),
        (Some(Closest { answer, matched_by: MatchedBy::OwnSpan, .. }), _) => (JoinedBy::Span, &answer.subject),
        (_, Some(span)) => (JoinedBy::Span, span.subject),
        (Some(Closest { answer, .. }), None) => (JoinedBy::Trace, &answer.subject),
        (None, None) => match trace.root.or(trace.first) {
            Some(subject) => (JoinedBy::Trace, subject),
            None => return indexed.conversation.map(whole_conversation),
        },
    };
    let mut subject = subject.clone();
    if let Some(closest) = closest.as_ref().filter(|_| subject.agent.is_empty()) {
        subject.agent.clone_from(&closest.answer.subject.agent);
    }
    let answer = closest.filter(|closest| closest.is_judged).map(|closest| closest.answer.clone());
    Some(Target { joined_by, subject, answer })
}

/// The stored subject is that of the latest turn, whose agent need not be the one that is meant.
fn whole_conversation(subject: &Subject) -> Target {
    let subject = Subject { agent: String::new(), ..subject.clone() };
    Target { joined_by: JoinedBy::Conversation, subject, answer: None }
}

/// The entries of one trace, arranged for look-ups.
#[derive(Default)]
pub(crate) struct Trace<'a> {
    spans: HashMap<u64, Span<'a>>,
    answers: Vec<&'a Answer>,
    root: Option<&'a Subject>,
    /// Stands in for a root that has not come.
    first: Option<&'a Subject>,
}

struct Span<'a> {
    id: u64,
    parent: u64,
    subject: &'a Subject,
}

impl<'a> Trace<'a> {
    pub fn new(entries: &'a [TraceEntry]) -> Self {
        let mut trace = Self::default();
        for entry in entries {
            trace.answers.extend(&entry.answers);
            for ((&id, &parent), &subject) in entry.spans.iter().zip(&entry.parents).zip(&entry.subject_of) {
                let Some(subject) = entry.subjects.get(subject as usize) else { continue };
                trace.first.get_or_insert(subject);
                if parent == NO_SPAN {
                    trace.root.get_or_insert(subject);
                }
                trace.spans.insert(id, Span { id, parent, subject });
            }
        }
        trace
    }

    fn is_beneath(&self, span_id: u64, ancestor: u64) -> bool {
        let ancestors = std::iter::successors(Some(span_id), |id| Some(self.spans.get(id)?.parent));
        ancestors.take(MAX_ANCESTORS).any(|id| id == ancestor)
    }
}

#[cfg(test)]
mod tests {
    use spanloom_model::TraceId;
    use spanloom_model::record::JoinedBy::{Conversation, Response, Span, Trace as ByTrace, Unmatched, User};

    use super::*;

    fn subject(conversation: &str, agent: &str) -> Subject {
        Subject { conversation: conversation.into(), agent: agent.into(), ..Subject::default() }
    }

    /// It has the response ID `r` and its span's number, and ends at that number.
    fn answer(span_id: u64, subject: Subject) -> Answer {
        Answer {
            response_id: format!("r{span_id}"),
            span_id,
            end: span_id,
            is_reply: true,
            subject,
            ..Answer::default()
        }
    }

    fn signal(response_id: &str, span: u64) -> Signal {
        let trace_id = Some(TraceId([1; 16]));
        Signal { response_id: response_id.into(), trace_id, span_id: SpanId::from_number(span), ..Signal::default() }
    }

    /// ```text
    /// 1 root ─┬─ 2 planner ─── 3 call (also described by 30)
    ///         ├─ 4 tool
    ///         ├─ 5 call by the writer
    ///         └─ 6 call in the conversation "other"
    /// ```
    fn entry() -> TraceEntry {
        let mut entry = TraceEntry::default();
        for (id, parent, agent) in [(2, 1, "planner"), (3, 2, "planner"), (4, 1, ""), (5, 1, "writer"), (1, 0, "")] {
            entry.add_span(id, parent, subject("chat", agent));
        }
        entry.add_span(6, 1, subject("other", ""));
        entry.answers = vec![
            Answer { duplicate_span_ids: vec![30], ..answer(3, subject("chat", "planner")) },
            answer(5, subject("chat", "writer")),
            answer(6, subject("other", "")),
        ];
        entry
    }

    /// How it was joined, and the conversation, agent and response, with `-` for none.
    fn joined(signal: &Signal, entries: &[TraceEntry], conversation: Option<&Subject>) -> Option<(JoinedBy, String)> {
        let Target { joined_by, subject, answer } =
            target(signal, &Indexed { response: None, trace: &Trace::new(entries), conversation })?;
        let names = [subject.conversation, subject.agent, answer.unwrap_or_default().response_id];
        Some((joined_by, names.each_ref().map(|name| non_empty(name).unwrap_or("-")).join(" ")))
    }

    #[test]
    fn a_signal_joins_the_most_exact_target_in_its_trace() {
        let cases = [
            ("a response before a span", signal("r3", 5), Response, "chat planner r3"),
            ("a call's span", signal("", 3), Span, "chat planner r3"),
            ("another span of the same call", signal("", 30), Span, "chat planner r3"),
            ("a span above one call", signal("", 2), Span, "chat planner r3"),
            ("the root: its own conversation's last reply", signal("", 1), Span, "chat writer r5"),
            ("a span with no call beneath it", signal("", 4), Span, "chat - -"),
            ("a call in another conversation", signal("", 6), Span, "other - r6"),
            ("the trace: the root's conversation", signal("", 0), ByTrace, "chat writer r5"),
            ("an unknown span", signal("", 99), ByTrace, "chat writer r5"),
            ("a response that has not come", signal("lost", 0), ByTrace, "chat writer -"),
            ("the same, with another call's span", signal("lost", 3), Span, "chat planner -"),
        ];
        for (case, signal, joined_by, expected) in cases {
            let found = joined(&signal, &[entry()], Some(&subject("unused", "")));
            assert_eq!(found, Some((joined_by, expected.into())), "{case}");
        }
    }

    #[test]
    fn a_trace_that_is_incomplete_gives_what_it_has() {
        let spans = |spans: &[(u64, u64, &str)]| {
            let mut entry = TraceEntry::default();
            for &(id, parent, conversation) in spans {
                entry.add_span(id, parent, subject(conversation, ""));
            }
            entry
        };
        let call = || TraceEntry { answers: vec![answer(3, subject("b", "writer"))], ..TraceEntry::default() };
        let cases = [
            ("no call", vec![spans(&[(2, 1, "a")]), spans(&[(1, 0, "b")])], 0, ByTrace, "b - -"),
            ("no call and no root", vec![spans(&[(2, 1, "a"), (3, 1, "b")])], 0, ByTrace, "a - -"),
            ("no root", vec![spans(&[(2, 1, "a")]), call()], 0, ByTrace, "b writer r3"),
            ("a root with no conversation", vec![spans(&[(1, 0, "")]), call()], 0, ByTrace, "b writer r3"),
            ("parents in a cycle", vec![spans(&[(3, 4, "b"), (4, 3, "b"), (1, 0, "b")]), call()], 1, Span, "b - -"),
        ];
        for (case, entries, span, joined_by, expected) in cases {
            assert_eq!(joined(&signal("", span), &entries, None), Some((joined_by, expected.into())), "{case}");
        }
    }

    #[test]
    fn without_a_trace_it_joins_the_conversation_and_no_agent() {
        let found = joined(&signal("lost", 1), &[], Some(&subject("chat", "writer")));
        assert_eq!(found, Some((Conversation, "chat - -".into())));
        assert_eq!(joined(&signal("lost", 1), &[], None), None);
    }

    #[test]
    fn a_signal_wants_the_most_exact_thing_that_it_names() {
        let of_person = Signal { session_id: "visit".into(), ..Signal::default() };
        let cases = [
            (signal("r1", 1), Response),
            (signal("", 1), Span),
            (signal("", 0), ByTrace),
            (Signal { conversation_id: "chat".into(), ..of_person.clone() }, Conversation),
            (Signal { span_id: SpanId::from_number(1), ..of_person }, User),
            (Signal::default(), Unmatched),
        ];
        for (signal, expected) in cases {
            assert_eq!(wanted(&signal), expected, "{signal:?}");
        }
    }
}
