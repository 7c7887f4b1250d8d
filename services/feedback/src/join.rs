//! Looks the targets of signals up, the most exact first.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use spanloom_erasure::Candidates;
use spanloom_model::merge::{MAX_CHAIN, survivor_in_memory};
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;
use spanloom_store::value::{read_list, read_reply};
use spanloom_store::{Keyspace, Op, Reply, Store, StoreError};

use crate::stored::{Answer, Kind, Subject, TraceNote, key};

/// Bounds the walk up a trace whose parents form a cycle.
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
    // An evaluation run may bring thousands of signals for one trace, which is then read once.
    let (mut gets, mut places) = (Vec::new(), HashMap::default());
    let mut place = |signal: &Signal, (kind, id): (Kind, &[u8])| {
        *places.entry(key(keyspace, kind, &signal.tenant, id)).or_insert_with_key(|key| {
            gets.push(Op::Get(key.clone()));
            gets.len() - 1
        })
    };
    let asked = Vec::from_iter(signals.iter().map(|signal| names(signal).map(|name| Some(place(signal, name?)))));
    let replies = store.run(&gets)?;
    let reply = |place: Option<usize>| place.and_then(|place| replies.get(place)).cloned().unwrap_or_default();
    let mut notes = HashMap::<_, Vec<(u64, TraceNote)>>::default();
    for [_, trace, _] in &asked {
        if let Entry::Vacant(slot) = notes.entry(*trace) {
            slot.insert(read_list(&reply(*trace))?);
        }
    }
    let traces: HashMap<_, _> = notes.iter().map(|(place, notes)| (*place, Trace::new(notes))).collect();
    let mut targets = Vec::new();
    for (signal, [response, trace, conversation]) in signals.iter().zip(asked) {
        targets.push(target(signal, reply(response), &traces[&trace], reply(conversation))?);
    }
    drop_erased(signals, &mut targets, store, keyspace)?;
    follow_merges(signals, &mut targets, store, keyspace)?;
    Ok(targets)
}

/// Gives each target's conversation the ID that it has now. One round trip for each level of merges.
fn follow_merges(
    signals: &[&Signal],
    targets: &mut [Option<Target>],
    store: &dyn Store,
    keyspace: &Keyspace,
) -> Result<(), StoreError> {
    let mut conversations = Vec::new();
    for (signal, target) in signals.iter().zip(targets) {
        if let Some(target) = target.as_mut().filter(|target| !target.subject.conversation.is_empty()) {
            conversations.push((&signal.tenant, &mut target.subject.conversation));
        }
    }
    let mut merged_into = HashMap::default();
    let mut unread: Vec<_> = conversations.iter().map(|(tenant, id)| (*tenant, id.to_string())).collect();
    for _ in 0..MAX_CHAIN {
        unread.retain(|conversation| !merged_into.contains_key(conversation));
        if unread.is_empty() {
            break;
        }
        let reads = unread.iter().map(|(tenant, id)| Op::Get(key(keyspace, Kind::Merge, tenant, id.as_bytes())));
        let replies = store.run(&reads.collect::<Vec<_>>())?;
        for ((tenant, id), reply) in std::mem::take(&mut unread).into_iter().zip(replies) {
            if let Some(into) = read_reply::<String>(reply)? {
                unread.push((tenant, into.clone()));
                merged_into.insert((tenant, id), into);
            }
        }
    }
    for (tenant, id) in conversations {
        *id = survivor_in_memory(std::mem::take(id), |id| merged_into.get(&(tenant, id.clone())).cloned());
    }
    Ok(())
}

/// The sweep may not have reached an erased person's answers yet, and a signal must not bring their ID back.
fn drop_erased(
    signals: &[&Signal],
    targets: &mut [Option<Target>],
    store: &dyn Store,
    keyspace: &Keyspace,
) -> Result<(), StoreError> {
    let mut candidates = Candidates::default();
    for (signal, target) in signals.iter().zip(&*targets) {
        candidates.add_people(&signal.tenant, target.iter().flat_map(|target| target.subject.people()));
    }
    let erased = candidates.look_up(store, keyspace)?;
    for target in targets {
        target.take_if(|target| target.subject.is_erased(&erased));
        if let Some(target) = target {
            target.subject.forget_anonymous_id(&erased);
        }
    }
    Ok(())
}

fn target(
    signal: &Signal,
    response: Reply,
    trace: &Trace<'_>,
    conversation: Reply,
) -> Result<Option<Target>, StoreError> {
    // A cache may give several answers one ID, and then the trace tells which is meant.
    let is_named = |answer: &&&Answer| !signal.response_id.is_empty() && answer.response_id == signal.response_id;
    if let Some(answer) = trace.answers.iter().find(is_named).map(|answer| (*answer).clone()).or(read_reply(response)?)
    {
        return Ok(Some(Target {
            joined_by: JoinedBy::Response,
            subject: answer.subject.clone(),
            answer: Some(answer),
        }));
    }
    if let Some(target) = in_trace(trace, signal.span_id.map(|id| id.number())) {
        return Ok(Some(target));
    }
    let of_conversation = |subject| Target {
        joined_by: JoinedBy::Conversation,
        subject: Subject { agent: String::new(), ..subject },
        answer: None,
    };
    Ok(read_reply(conversation)?.map(of_conversation))
}

/// The notes of one trace, arranged for look-ups.
struct Trace<'a> {
    /// With each span's parent.
    by_id: HashMap<u64, (u64, &'a Subject)>,
    answers: Vec<&'a Answer>,
    root: Option<&'a Subject>,
    first: Option<&'a Subject>,
}

impl<'a> Trace<'a> {
    fn new(notes: &'a [(u64, TraceNote)]) -> Self {
        let spans = notes.iter().flat_map(|(_, note)| {
            let subjects = note.subject_of.iter().map(|place| note.subjects.get(*place as usize));
            let spans = note.spans.iter().zip(&note.parents).zip(subjects);
            spans.filter_map(|((id, parent), subject)| Some((*id, (*parent, subject?))))
        });
        Self {
            answers: notes.iter().flat_map(|(_, note)| &note.answers).collect(),
            root: spans.clone().find(|(_, (parent, _))| *parent == 0).map(|(_, (_, subject))| subject),
            first: spans.clone().next().map(|(_, (_, subject))| subject),
            by_id: spans.collect(),
        }
    }
}

/// A signal on a trace, or on a span above the calls, judges the last reply there.
fn in_trace(Trace { by_id, answers, root, first }: &Trace<'_>, span_id: Option<u64>) -> Option<Target> {
    let answers = || answers.iter().copied();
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
    let answer = last_reply(&|answer| {
        root.is_none_or(|root| root.conversation.is_empty() || root.conversation == answer.subject.conversation)
    });
    let subject = answer.map(|answer| &answer.subject).or(*root).or(*first)?;
    Some(target(JoinedBy::Trace, subject, answer))
}
