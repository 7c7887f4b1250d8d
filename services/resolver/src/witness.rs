//! Counts each call once where a library tells of it both in a span and in a log record, and ties neither to the other.
//!
//! Coding agents do so, and the two may be in different traces, on different consumers. So for each conversation one
//! kind is the *witness*, and only that kind is counted. The first to ask the store becomes it. Log records say more, so
//! they ask as soon as they arrive, and spans only when they leave.

use foldhash::HashMap;
use spanloom_model::facts::Operation;
use spanloom_model::{Digest, outline};
use spanloom_store::{Op, StoreError};

use crate::analyse::Analysis;
use crate::state::values::{self, Witness};
use crate::state::{Kind, State};
use crate::trace::Trace;

/// Each has a witness of its own, since a filter upstream or a catalog's rule may take only one kind.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Calls,
    ToolCalls,
    Entity(&'a [u8]),
}

impl Subject<'_> {
    fn key(self, tenant: Digest, conversation: &[u8]) -> Digest {
        let (tag, name): (&[u8], &[u8]) = match self {
            Self::Calls => (b"calls", &[]),
            Self::ToolCalls => (b"tools", &[]),
            Self::Entity(name) => (b"entity", name),
        };
        Digest::of(&[&tenant.0, conversation, tag, name])
    }
}

/// The keys that log records which have just arrived ask for. Pass them to [`claim_for_logs`].
pub(crate) fn wanted_by_logs(tenant: Digest, groups: &[outline::Group]) -> impl Iterator<Item = Digest> {
    let items = groups.iter().filter(|group| group.logs).flat_map(|group| &group.items);
    items.flat_map(move |item| {
        let facts =
            item.facts.as_ref().filter(|facts| facts.in_spans_and_logs && !facts.context.conversation.is_empty());
        let is_fragment = item.content.as_ref().is_some_and(|content| content.fragment);
        facts.into_iter().flat_map(move |facts| {
            let subjects = [
                (facts.call.is_some() && !is_fragment).then_some(Subject::Calls),
                (facts.operation() == Operation::ExecuteTool).then_some(Subject::ToolCalls),
                (!facts.entity_name.is_empty()).then_some(Subject::Entity(&facts.entity_name)),
            ];
            subjects.into_iter().flatten().map(move |subject| subject.key(tenant, &facts.context.conversation))
        })
    })
}

pub(crate) fn claim_for_logs(keys: impl Iterator<Item = Digest>, state: &State) -> Result<(), StoreError> {
    state.run(&keys.map(|key| claim(key, true, state)).collect::<Vec<Op>>()).map(drop)
}

fn claim(key: Digest, is_log: bool, state: &State) -> Op {
    let value = values::versioned(&Witness { is_log });
    Op::SetIfAbsent { key: state.key(Kind::Witness, key), value, ttl: state.settings.retention.0 }
}

/// Something that is counted only if its kind is the witness.
enum Countable {
    Call(usize),
    ToolCall(usize),
    Entity(usize),
}

struct Question {
    countable: Countable,
    key: Digest,
    is_log: bool,
}

/// Takes what the other kind is the witness of out of the counts.
pub(crate) fn apply(trace: &Trace, analysis: &mut Analysis, state: &State) -> Result<(), StoreError> {
    let questions = questions(trace, analysis);
    let mut asking: HashMap<Digest, bool> = HashMap::default();
    for question in &questions {
        *asking.entry(question.key).or_default() |= question.is_log;
    }
    let replies = state.run(&asking.iter().map(|(key, is_log)| claim(*key, *is_log, state)).collect::<Vec<Op>>())?;
    for (is_log, reply) in asking.values_mut().zip(replies) {
        *is_log = values::read_reply::<Witness>(reply)?.map_or(*is_log, |earlier| earlier.is_log);
    }
    for question in questions.iter().filter(|question| asking.get(&question.key) != Some(&question.is_log)) {
        match question.countable {
            Countable::Call(call) => analysis.calls[call].counted = false,
            Countable::ToolCall(member) => analysis.tool_calls.duplicates_mut(trace, member).duplicate_tool_call = true,
            Countable::Entity(member) => analysis.tool_calls.duplicates_mut(trace, member).duplicate_entity = true,
        }
    }
    Ok(())
}

fn questions(trace: &Trace, analysis: &Analysis) -> Vec<Question> {
    let mut questions = Vec::new();
    let mut ask = |member: usize, subject: Subject<'_>, countable| {
        let conversation = &analysis.contexts.of(member).conversation;
        if trace.members[member].facts().is_some_and(|facts| facts.in_spans_and_logs) && !conversation.is_empty() {
            let key = subject.key(trace.tenant_hash, conversation.as_bytes());
            questions.push(Question { countable, key, is_log: trace.members[member].is_log });
        }
    };
    for (index, call) in analysis.calls.iter().enumerate() {
        if call.counted && !call.is_described_both_ways {
            ask(call.source.member, Subject::Calls, Countable::Call(index));
        }
    }
    for (member, facts) in trace.members.iter().enumerate().filter_map(|(index, member)| Some((index, member.facts()?)))
    {
        if facts.operation() == Operation::ExecuteTool {
            ask(member, Subject::ToolCalls, Countable::ToolCall(member));
        }
        if !facts.entity_name.is_empty() {
            ask(member, Subject::Entity(facts.entity_name.as_bytes()), Countable::Entity(member));
        }
    }
    questions
}
