//! Looks the targets of signals up, the most exact first.

use foldhash::HashMap;
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;
use spanloom_store::value::{read_list, read_reply};
use spanloom_store::{Keyspace, Op, Reply, Store, StoreError};

use crate::stored::{Answer, Kind, Subject, TraceNote, key};

/// Merges form no cycles, so these only guard against damaged data.
const MAX_MERGES: usize = 1_000;
const MAX_ANCESTORS: usize = 256;

pub(crate) struct Target {
    pub joined_by: JoinedBy,
    pub subject: Subject,
    pub answer: Option<Answer>,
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

/// The best that is known for each signal, with its conversation as it is called now.
pub(crate) fn find(
    signals: &[&Signal],
    store: &dyn Store,
    keyspace: &Keyspace,
) -> Result<Vec<Option<Target>>, StoreError> {
    fn names(signal: &Signal) -> [Option<(Kind, &[u8])>; 3] {
        [
            non_empty(&signal.response_id).map(|id| (Kind::Response, id.as_bytes())),
            signal.trace_id.as_ref().map(|id| (Kind::Trace, &id.0[..])),
            non_empty(&signal.conversation_id).map(|id| (Kind::Conversation, id.as_bytes())),
        ]
    }
    let gets = signals.iter().flat_map(|signal| {
        names(signal).into_iter().flatten().map(|(kind, id)| Op::Get(key(keyspace, kind, &signal.tenant, id)))
    });
    let mut replies = store.run(&gets.collect::<Vec<_>>())?.into_iter();
    let mut targets = Vec::new();
    for signal in signals {
        let [response, trace, conversation] =
            names(signal).map(|name| name.and_then(|_| replies.next()).unwrap_or_default());
        targets.push(target(signal, response, &trace, conversation)?);
    }
    let mut open: Vec<_> = signals
        .iter()
        .zip(&mut targets)
        .filter_map(|(signal, target)| Some((*signal, &mut target.as_mut()?.subject.conversation)))
        .collect();
    for _ in 0..MAX_MERGES {
        open.retain(|(_, conversation)| !conversation.is_empty());
        if open.is_empty() {
            break;
        }
        let gets = open
            .iter()
            .map(|(signal, conversation)| Op::Get(key(keyspace, Kind::Merge, &signal.tenant, conversation.as_bytes())));
        let merged = store
            .run(&gets.collect::<Vec<_>>())?
            .into_iter()
            .map(read_reply::<String>)
            .collect::<Result<Vec<_>, _>>()?;
        let mut merged = merged.into_iter();
        open.retain_mut(|(_, conversation)| merged.next().flatten().map(|into| **conversation = into).is_some());
    }
    Ok(targets)
}

fn target(signal: &Signal, response: Reply, trace: &Reply, conversation: Reply) -> Result<Option<Target>, StoreError> {
    if let Some(answer) = read_reply::<Answer>(response)? {
        return Ok(Some(Target {
            joined_by: JoinedBy::Response,
            subject: answer.subject.clone(),
            answer: Some(answer),
        }));
    }
    let notes: Vec<TraceNote> = read_list(trace)?.into_iter().map(|(_, note)| note).collect();
    if let Some(target) = in_trace(&notes, signal.span_id.map(|id| id.number())) {
        return Ok(Some(target));
    }
    let of_conversation = |subject| Target {
        joined_by: JoinedBy::Conversation,
        subject: Subject { agent: String::new(), ..subject },
        answer: None,
    };
    Ok(read_reply(conversation)?.map(of_conversation))
}

/// A signal on a trace, or on a span above the calls, judges the last reply there.
fn in_trace(notes: &[TraceNote], span_id: Option<u64>) -> Option<Target> {
    let spans = notes.iter().flat_map(|note| {
        let subjects = note.subject_of.iter().map(|place| note.subjects.get(*place as usize));
        note.spans
            .iter()
            .zip(&note.parents)
            .zip(subjects)
            .filter_map(|((id, parent), subject)| Some((*id, (*parent, subject?))))
    });
    let by_id: HashMap<u64, (u64, &Subject)> = spans.clone().collect();
    let answers = || notes.iter().flat_map(|note| &note.answers);
    let target = |joined_by, subject: &Subject, answer: Option<&Answer>| {
        let agent = non_empty(&subject.agent)
            .or(answer.map(|answer| answer.subject.agent.as_str()))
            .unwrap_or_default()
            .to_owned();
        Target { joined_by, subject: Subject { agent, ..subject.clone() }, answer: answer.cloned() }
    };
    let last_reply = |fits: &dyn Fn(&Answer) -> bool| {
        answers().filter(|answer| fits(answer)).max_by_key(|answer| (answer.is_reply, answer.end))
    };
    if let Some(span_id) = span_id {
        if let Some(answer) =
            answers().find(|answer| answer.span_id == span_id || answer.duplicate_span_ids.contains(&span_id))
        {
            return Some(target(JoinedBy::Span, &answer.subject, Some(answer)));
        }
        if let Some((_, subject)) = by_id.get(&span_id) {
            let ancestors = |id: u64| std::iter::successors(Some(id), |id| Some(by_id.get(id)?.0)).take(MAX_ANCESTORS);
            let is_beneath = |answer: &Answer| {
                answer.subject.conversation == subject.conversation && ancestors(answer.span_id).any(|id| id == span_id)
            };
            return Some(target(JoinedBy::Span, subject, last_reply(&is_beneath)));
        }
    }
    let root = spans.clone().find(|(_, (parent, _))| *parent == 0).map(|(_, (_, subject))| subject);
    let answer = last_reply(&|answer| {
        root.is_none_or(|root| root.conversation.is_empty() || root.conversation == answer.subject.conversation)
    });
    let subject = answer
        .map(|answer| &answer.subject)
        .or(root)
        .or_else(|| spans.clone().next().map(|(_, (_, subject))| subject))?;
    Some(target(JoinedBy::Trace, subject, answer))
}
