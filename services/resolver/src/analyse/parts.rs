//! Divides a trace among its conversations. Most traces have one; a sub-agent or a batch job brings more.

use foldhash::HashMap;
use spanloom_model::facts::{Context, Operation};
use spanloom_model::{Digest, Millis, Nanos};

use super::contexts::Contexts;
use super::{Analysis, TraceHistory, turn};
use crate::hold::Held;
use crate::state::hash_of;
use crate::state::values::{ConversationId, Decision, IdSource, KeyKind, LinkKey, StoredPart, StoredTurn};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ScopeKind {
    Person,
    Session,
    Service,
    /// For IDs, which need no other evidence.
    Project,
}

/// Whose turns a key is looked for among.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    pub kind: ScopeKind,
    pub hash: Digest,
}

/// The part of a trace that belongs to one conversation.
pub(crate) struct ConversationPart {
    /// The earliest of its members.
    pub member: usize,
    pub user: u64,
    pub explicit: Option<ConversationId>,
    /// What the conversation is called if it starts here.
    pub if_new: ConversationId,
    pub turn: StoredTurn,
    scopes: Vec<Scope>,
    project: [Scope; 1],
    /// What an earlier piece of the trace, or an earlier attempt at this one, decided.
    pub priors: Vec<Decision>,
    pub decision: Decision,
    /// No give met its needs, so they are left for a giver to find.
    pub is_unlinked: bool,
    /// Pairs of `from` and `into`.
    pub merges: Vec<(String, String)>,
}

impl ConversationPart {
    pub fn scopes_to_search(&self, offer: &LinkKey) -> &[Scope] {
        match offer.kind() {
            KeyKind::ResponseId | KeyKind::MintedId => &self.project,
            KeyKind::Retry if self.scopes[0].kind == ScopeKind::Service => &[],
            KeyKind::Reply | KeyKind::Retry => &self.scopes,
        }
    }

    /// A turn that names a person is found under that person alone.
    pub fn scopes_to_give_in(&self, offer: &LinkKey) -> impl Iterator<Item = &Scope> {
        let scopes = self.scopes_to_search(offer);
        scopes.iter().filter(move |scope| scope.kind == scopes[0].kind)
    }

    pub fn tenant(&self) -> Digest {
        self.project[0].hash
    }

    fn names_nobody(&self) -> bool {
        self.scopes[0].kind != ScopeKind::Person
    }

    pub fn to_stored(&self, has_root: bool) -> StoredPart {
        let turn = (self.names_nobody() && !has_root).then(|| self.turn.clone());
        StoredPart { user: self.user, decision: self.decision.clone(), turn }
    }
}

impl Analysis {
    pub fn find_threads(&mut self, trace: &Held, history: TraceHistory) {
        let contexts = &self.contexts;
        let mut is_active = vec![false; contexts.all.len()];
        for call in self.calls.iter().filter(|call| !call.is_embeddings()) {
            is_active[contexts.place[call.member]] = true;
        }
        for (member, place) in trace.members.iter().zip(&contexts.place) {
            is_active[*place] |= member
                .facts()
                .is_some_and(|facts| matches!(facts.operation(), Operation::InvokeAgent | Operation::InvokeWorkflow));
        }
        let mut places: HashMap<[&str; 3], usize> = HashMap::default();
        for (context, is_active) in contexts.all.iter().zip(is_active) {
            if is_active || !context.conversation.is_empty() || !related(context, contexts, &history.threads).is_empty()
            {
                let next = places.len();
                places.entry(whose(context)).or_insert(next);
            }
        }
        self.thread_of_context = contexts.all.iter().map(|context| places.get(&whose(context)).copied()).collect();
        let mut parts: Vec<(Option<usize>, Vec<usize>)> = vec![(None, Vec::new()); places.len()];
        let rank = |member: usize| {
            (trace.members[member].is_log, trace.members[member].item.start, trace.members[member].item.span_id)
        };
        for (member, thread) in contexts
            .place
            .iter()
            .enumerate()
            .filter_map(|(member, place)| Some((member, self.thread_of_context[*place]?)))
        {
            parts[thread].0 = parts[thread].0.into_iter().chain([member]).min_by_key(|member| rank(*member));
        }
        for (index, call) in self.calls.iter().enumerate().filter(|(_, call)| !call.is_embeddings()) {
            if let Some(thread) = self.thread_of_context[contexts.place[call.member]] {
                parts[thread].1.push(index);
            }
        }
        for (member, calls) in parts {
            let member = member.unwrap_or(0);
            // The calls know the session and service best, since that is where the prompt was made.
            let speaker = calls.first().map_or(member, |call| self.calls[*call].member);
            let mut turn = turn::read(&mut self.calls, &calls);
            turn.service.clone_from(&trace.origins[trace.members[speaker].origin].service);
            self.threads.push(thread(trace, member, contexts.of(speaker), contexts, turn, &history));
        }
    }
}

/// What tells the threads of a trace apart.
fn whose(context: &Context) -> [&str; 3] {
    [&context.conversation, &context.user, if context.user.is_empty() { &context.anonymous } else { "" }]
}

/// The threads of other pieces that a context continues. An ID that comes late takes over those that had none.
fn related<'a>(context: &Context, all: &Contexts, threads: &'a [StoredPart]) -> Vec<&'a StoredPart> {
    /// Keeps a batch job with thousands of threads from comparing each with each.
    const MAX_COMPARED: usize = 256;
    if threads.is_empty() {
        return Vec::new();
    }
    let user = hash_of(&context.user);
    let is_related = |thread: &&StoredPart| {
        let is_inferred = thread.decision.step() != crate::state::values::Step::Explicit
            || thread.decision.conversation.id_source() != IdSource::Explicit;
        let is_same_person = match (user, thread.user) {
            (0, _) | (_, 0) => !all.has_several_people,
            (own, theirs) => own == theirs,
        };
        is_same_person
            && (is_inferred
                || context.conversation.is_empty()
                || thread.decision.conversation.id == context.conversation)
    };
    threads.iter().rev().take(MAX_COMPARED).filter(is_related).collect()
}

fn thread(
    trace: &Held,
    member: usize,
    context: &Context,
    all: &Contexts,
    mut turn: StoredTurn,
    history: &TraceHistory,
) -> ConversationPart {
    let earlier = related(context, all, &history.threads);
    let is_named = !context.user.is_empty() || !context.anonymous.is_empty() || !context.session.is_empty();
    for carried in earlier.iter().filter_map(|thread| thread.turn.as_ref()).filter(|_| is_named).take(4) {
        if turn.gives.is_empty() && turn.needs.is_empty() {
            turn.service.clone_from(&carried.service);
        }
        let is_text = |offer: &&LinkKey| matches!(offer.kind(), KeyKind::Reply | KeyKind::Retry);
        turn.gives.extend(carried.gives.iter().filter(is_text).cloned());
        turn.needs.extend(carried.needs.iter().filter(is_text).cloned());
    }
    let start = Nanos(trace.members[member].item.start).as_millis();
    let named = |id_source: IdSource, id: &String| {
        (!id.is_empty()).then(|| ConversationId { id_source: id_source.into(), id: id.clone() })
    };
    let minted = named(IdSource::Minted, &context.minted_conversation);
    if let Some(minted) = &minted {
        let tie =
            LinkKey { kind: KeyKind::MintedId.into(), key: hash_of(&minted.id), time: start, ..LinkKey::default() };
        turn.needs.push(tie.clone());
        turn.gives.push(tie);
    }
    let mut priors: Vec<Decision> = earlier
        .into_iter()
        .chain(related(context, all, &history.attempts))
        .map(|thread| thread.decision.clone())
        .collect();
    priors.dedup_by(|one, other| one.conversation == other.conversation);
    ConversationPart {
        member,
        user: hash_of(&context.user),
        explicit: named(IdSource::Explicit, &context.conversation),
        if_new: minted.unwrap_or_else(|| derived(trace, context, start)),
        scopes: scopes(trace, context, &turn.service),
        project: [Scope { kind: ScopeKind::Project, hash: trace.tenant_hash }],
        turn,
        priors,
        decision: Decision::default(),
        is_unlinked: false,
        merges: Vec::new(),
    }
}

/// It starts with the time, so that the older of two conversations survives their merge.
fn derived(trace: &Held, context: &Context, start: Millis) -> ConversationId {
    let [_, user, visitor] = whose(context);
    let hash = Digest::of(&[&trace.key.0, user.as_bytes(), visitor.as_bytes()]);
    let id = hash.with_hex(|hex| format!("conv_{:011x}{}", start.clamp(0, (1 << 44) - 1), &hex[..17]));
    ConversationId { id_source: IdSource::Derived.into(), id }
}

fn scopes(trace: &Held, context: &Context, service: &str) -> Vec<Scope> {
    let scope = |kind, label: &[u8], name: &str| Scope {
        kind,
        hash: Digest::of(&[&trace.tenant_hash.0, service.as_bytes(), label, name.as_bytes()]),
    };
    let names = [
        (ScopeKind::Person, b"u", &context.user),
        (ScopeKind::Person, b"a", &context.anonymous),
        (ScopeKind::Session, b"s", &context.session),
    ];
    let named: Vec<Scope> = names
        .iter()
        .filter(|(.., name)| !name.is_empty())
        .map(|(kind, label, name)| scope(*kind, *label, name))
        .collect();
    if named.is_empty() { vec![scope(ScopeKind::Service, b"", "")] } else { named }
}
