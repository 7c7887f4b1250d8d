//! Divides a trace among its conversations. Most traces have one; a sub-agent or a batch job brings more.

use foldhash::HashMap;
use spanloom_matching::{LinkKey, Needs, ScopeKind, hash_id, read_turn};
use spanloom_model::facts::{Context, Operation};
use spanloom_model::{Digest, Millis, Nanos};

use super::contexts::Contexts;
use super::scopes::Scopes;
use super::{Analysis, Call, TraceHistory};
use crate::link::Merge;
use crate::state::values::{ConversationId, Decision, IdSource, Step, StoredPart, TurnKeys};
use crate::trace::Trace;

/// Keeps a batch job with thousands of parts from comparing each with each.
const MAX_COMPARED: usize = 256;
/// Bounds how many earlier flushes hand their keys to the one that names the person.
const MAX_CARRIED: usize = 4;
/// The latest start that fits in the eleven hex digits of a derived ID. It is in the year 2527.
const MAX_START: Millis = (1 << 44) - 1;

/// The part of a trace that belongs to one conversation.
pub(crate) struct ConversationPart {
    /// The earliest of its members.
    pub member: usize,
    /// The hash of its user, or zero.
    pub user: u64,
    /// The app's own ID.
    pub explicit: Option<ConversationId>,
    /// What the conversation is called if it starts here.
    pub id_if_new: ConversationId,
    pub keys: TurnKeys,
    /// The calls whose older needs are not yet among its keys, by index.
    unread_calls: Vec<usize>,
    /// How many of its gives are of its own calls. The rest are from earlier flushes, or stand for a minted ID.
    pub own_gives: usize,
    pub scopes: Scopes,
    /// What earlier flushes of the trace, or earlier attempts at this one, decided.
    pub earlier_decisions: Vec<Decision>,
    /// It has a chat call that is no side call, in this flush or an earlier one.
    has_turn: bool,

    /// This and the rest are set by `link`.
    pub decision: Decision,
    /// No give met its needs, so they are stored for a giver to find.
    pub is_unlinked: bool,
    /// The last search found no sign of a turn before it.
    pub seems_first: bool,
    /// When it was analysed, its service was not known to quote exactly.
    pub announces_anchors: bool,
    pub merges: Vec<Merge>,
}

impl ConversationPart {
    /// Adds the needs for the older replies in its prompts, unless it has them. `calls` are all those of the trace.
    pub fn read_older_needs(&mut self, calls: &[Call]) {
        let own = std::mem::take(&mut self.unread_calls);
        if self.keys.needs.iter().any(LinkKey::implies_earlier_turn) {
            let turn = read_turn(own.iter().map(|index| calls[*index].for_matching()), Needs::All);
            self.keys.needs.extend(turn.needs.into_iter().filter(|need| !need.is_latest()));
        }
    }

    /// If it has to wait, the give is announced under its anchors too, and so has to be replaced there.
    pub fn announces_anchors_of(&self, give: &LinkKey) -> bool {
        self.announces_anchors || (self.explicit.is_none() && give.depends_on_anchors())
    }

    pub fn to_stored(&self, has_root: bool) -> StoredPart {
        let may_yet_be_named = self.scopes.narrowest() != ScopeKind::Person && !has_root;
        StoredPart {
            user: self.user,
            decision: self.decision.clone(),
            keys: may_yet_be_named.then(|| self.keys.abridged()),
            has_turn: self.has_turn,
        }
    }
}

/// What tells the parts of a trace apart.
#[derive(PartialEq, Eq, Hash)]
struct PartKey<'a> {
    conversation: &'a str,
    user: &'a str,
    /// The anonymous ID, where there is no user.
    visitor: &'a str,
}

impl<'a> PartKey<'a> {
    fn of(context: &'a Context) -> Self {
        let user = context.stated_user();
        let visitor = if user.is_empty() { &context.anonymous } else { "" };
        Self { conversation: &context.conversation, user, visitor }
    }
}

/// What a part is made of, by index.
#[derive(Clone, Default)]
struct Contents {
    earliest_member: Option<usize>,
    calls: Vec<usize>,
}

impl Analysis {
    pub fn divide_into_parts(&mut self, trace: &Trace, history: &TraceHistory, across_services: bool) {
        let count = self.assign_contexts_to_parts(trace, history);
        for Contents { earliest_member, calls } in self.contents_of_parts(trace, count) {
            let member = earliest_member.unwrap_or(0);
            // The calls know the session and service best, since that is where the prompt was made.
            let caller = calls.first().map_or(member, |call| self.calls[*call].source.member);
            let service = trace.origins[trace.members[caller].origin].service.clone();
            let context = self.contexts.of(caller);
            // The keys of a turn that names nobody may be stored whole, for a late root to give again under its user.
            let is_nameless = context.stated_user().is_empty() && context.anonymous.is_empty();
            let keys =
                read_keys(&mut self.calls, &calls, service, if is_nameless { Needs::All } else { Needs::Latest });
            let mut part = new_part(trace, member, context, &self.contexts, keys, history, across_services);
            let continues_turn = part.has_turn;
            for &index in &calls {
                let call = &mut self.calls[index];
                call.continues_turn = continues_turn;
                part.has_turn |= call.counted && !call.facts.side_call;
            }
            if !is_nameless {
                part.unread_calls = calls;
            }
            self.parts.push(part);
        }
    }

    /// A context has a conversation if it has a chat call that is no side call, an agent, a workflow or an explicit ID, or if it had one in
    /// an earlier flush. Other contexts of the same person share it. Returns the number of parts.
    fn assign_contexts_to_parts(&mut self, trace: &Trace, history: &TraceHistory) -> usize {
        let contexts = &self.contexts;
        let mut is_active = vec![false; contexts.all.len()];
        for call in self.calls.iter().filter(|call| call.is_chat() && !call.facts.side_call) {
            is_active[contexts.index_of[call.source.member]] = true;
        }
        for (member, context) in trace.members.iter().zip(&contexts.index_of) {
            let operation = member.facts().map(|facts| facts.operation());
            is_active[*context] |= matches!(operation, Some(Operation::InvokeAgent | Operation::InvokeWorkflow));
        }
        let mut parts: HashMap<PartKey<'_>, usize> = HashMap::default();
        for (context, is_active) in contexts.all.iter().zip(is_active) {
            if is_active || !context.conversation.is_empty() || !continued(context, contexts, &history.parts).is_empty()
            {
                let next = parts.len();
                parts.entry(PartKey::of(context)).or_insert(next);
            }
        }
        self.part_of_context = contexts.all.iter().map(|context| parts.get(&PartKey::of(context)).copied()).collect();
        parts.len()
    }

    fn contents_of_parts(&self, trace: &Trace, count: usize) -> Vec<Contents> {
        let part_of = |member: usize| self.part_of_context[self.contexts.index_of[member]];
        // Any span comes before a log record.
        let order = |index: usize| {
            let member = &trace.members[index];
            (member.is_log, member.item.start, member.item.span_id)
        };
        let mut contents = vec![Contents::default(); count];
        for member in 0..trace.members.len() {
            let Some(part) = part_of(member) else { continue };
            let earliest = &mut contents[part].earliest_member;
            if earliest.is_none_or(|earliest| order(member) < order(earliest)) {
                *earliest = Some(member);
            }
        }
        for (index, call) in self.calls.iter().enumerate().filter(|(_, call)| call.is_chat()) {
            if let Some(part) = part_of(call.source.member) {
                contents[part].calls.push(index);
            }
        }
        contents
    }
}

/// Reads the keys of the calls at the indices `own`, and tells each of them which of the others it follows.
fn read_keys(calls: &mut [Call], own: &[usize], service: String, wanted: Needs) -> TurnKeys {
    let turn = read_turn(own.iter().map(|index| calls[*index].for_matching()), wanted);
    for (index, continuation) in own.iter().zip(turn.continuations) {
        calls[*index].continuation = continuation;
    }
    TurnKeys { service, gives: turn.gives, needs: turn.needs }
}

/// The parts of other flushes that a context continues, latest first. An explicit ID that comes late continues the
/// parts that had none.
fn continued<'a>(context: &Context, all: &Contexts, parts: &'a [StoredPart]) -> Vec<&'a StoredPart> {
    if parts.is_empty() {
        return Vec::new();
    }
    let user = hash_id(context.stated_user());
    let is_continued = |part: &&StoredPart| {
        let is_same_person = if user == 0 || part.user == 0 { !all.has_several_people } else { user == part.user };
        let conversation = &part.decision.conversation;
        let had_own_id = part.decision.step() == Step::Explicit && conversation.is_explicit();
        let has_other_id = had_own_id && !context.conversation.is_empty() && conversation.id != context.conversation;
        is_same_person && !has_other_id
    };
    parts.iter().rev().take(MAX_COMPARED).filter(is_continued).collect()
}

fn new_part(
    trace: &Trace,
    member: usize,
    context: &Context,
    all: &Contexts,
    mut keys: TurnKeys,
    history: &TraceHistory,
    across_services: bool,
) -> ConversationPart {
    let own_gives = keys.gives.len();
    let earlier = continued(context, all, &history.parts);
    if !context.stated_user().is_empty() || !context.anonymous.is_empty() || !context.session.is_empty() {
        carry_over_keys(&earlier, &mut keys);
    }
    let start = Nanos(trace.members[member].item.start).as_millis();
    let minted = ConversationId::new(IdSource::Minted, &context.minted_conversation);
    if let Some(minted) = &minted {
        let key = LinkKey::minted_id(&minted.id, start);
        keys.needs.push(key.clone());
        keys.gives.push(key);
    }
    let has_turn = earlier.iter().any(|part| part.has_turn);
    let decided = earlier.into_iter().chain(continued(context, all, &history.attempts));
    let mut earlier_decisions: Vec<Decision> = decided.map(|part| part.decision.clone()).collect();
    earlier_decisions.dedup_by(|one, other| one.conversation == other.conversation);
    ConversationPart {
        member,
        user: hash_id(context.stated_user()),
        explicit: ConversationId::new(IdSource::Explicit, &context.conversation),
        id_if_new: minted.unwrap_or_else(|| derived_id(trace, context, start)),
        scopes: Scopes::new(trace.tenant_hash, &keys.service, context, across_services),
        keys,
        unread_calls: Vec::new(),
        own_gives,
        earlier_decisions,
        has_turn,
        decision: Decision::default(),
        is_unlinked: false,
        seems_first: false,
        announces_anchors: false,
        merges: Vec::new(),
    }
}

/// Calls that left before the root that names their user stored their keys among strangers, where that user's next turn
/// will not look. So the flush with the root gives and needs them again.
fn carry_over_keys(earlier: &[&StoredPart], keys: &mut TurnKeys) {
    for carried in earlier.iter().filter_map(|part| part.keys.as_ref()).take(MAX_CARRIED) {
        if keys.gives.is_empty() && keys.needs.is_empty() {
            keys.service.clone_from(&carried.service);
        }
        keys.gives.extend(carried.gives.iter().filter(|key| key.is_text()).cloned());
        keys.needs.extend(carried.needs.iter().filter(|key| key.is_text()).cloned());
    }
}

/// The same on replay. It starts with the time, so that the older of two conversations survives their merge.
fn derived_id(trace: &Trace, context: &Context, start: Millis) -> ConversationId {
    let PartKey { user, visitor, .. } = PartKey::of(context);
    let hash = Digest::of(&[&trace.key.0, user.as_bytes(), visitor.as_bytes()]);
    let id = hash.with_hex(|hex| format!("conv_{:011x}{}", start.clamp(0, MAX_START), &hex[..17]));
    ConversationId { id_source: IdSource::Derived.into(), id }
}
