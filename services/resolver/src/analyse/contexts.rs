//! Passes user, conversation, agent and the rest between spans. A span's own value is never replaced.

use foldhash::{HashMap, HashSet};
use spanloom_model::facts::{Context, Dimensions, Facts};

use super::TraceHistory;
use super::tree::Tree;
use crate::trace::{Member, Trace};

/// Most members share their parent's context, so each is stored once.
pub(crate) struct Contexts {
    pub all: Vec<Context>,
    /// For each member, the index of its context in `all`.
    pub index_of: Vec<usize>,
    /// As in a batch job. Nothing can then be said of a span that names nobody.
    pub has_several_people: bool,
    /// The dimensions that hold for the whole trace, since all that state them agree.
    agreed_dimensions: Dimensions,
}

struct Field {
    get: fn(&Context) -> &str,
    get_mut: fn(&mut Context) -> &mut String,
}

/// What is taken to hold for the whole trace, and not only beneath the span that says it.
const TRACE_WIDE_FIELDS: [Field; 5] = [
    Field { get: Context::stated_user, get_mut: |context| &mut context.user },
    Field { get: |context| &context.anonymous, get_mut: |context| &mut context.anonymous },
    Field { get: |context| &context.session, get_mut: |context| &mut context.session },
    Field { get: |context| &context.conversation, get_mut: |context| &mut context.conversation },
    Field { get: |context| &context.minted_conversation, get_mut: |context| &mut context.minted_conversation },
];

impl Contexts {
    /// `downward_only` names the dimensions that never hold for a whole trace.
    pub(super) fn new(trace: &Trace, tree: &Tree, history: &TraceHistory, downward_only: &[String]) -> Self {
        let members = &trace.members[..];
        let mut contexts = Self::from_ancestors(members, tree, history);
        contexts.take_dimensions_of_resources(trace);
        contexts.has_several_people = are_of_several_people(contexts.all.iter().chain(&history.contexts));
        if !contexts.has_several_people && contexts.all.len() + history.contexts.len() > 1 {
            TRACE_WIDE_FIELDS.iter().for_each(|field| contexts.fill_from_trace(field, members, history));
        }
        if !contexts.has_several_people {
            contexts.spread_dimensions(history, downward_only);
        }
        contexts.take_likely_user(members);
        contexts.take_key_owner(members, history);
        contexts.take_sessions_for_conversations(members);
        contexts
    }

    /// A span's own resource counts where neither the span nor its ancestors have the dimension.
    fn take_dimensions_of_resources(&mut self, trace: &Trace) {
        let mut completed: HashMap<(usize, &Dimensions), usize> = HashMap::default();
        for (member, index) in trace.members.iter().zip(&mut self.index_of) {
            let of_resource = &trace.origins[member.origin].dimensions;
            if of_resource.keys().any(|name| !self.all[*index].dimensions.contains_key(name)) {
                *index = *completed.entry((*index, of_resource)).or_insert_with(|| {
                    let mut context = self.all[*index].clone();
                    context.assume_dimensions(of_resource);
                    self.all.push(context);
                    self.all.len() - 1
                });
            }
        }
    }

    fn spread_dimensions(&mut self, history: &TraceHistory, downward_only: &[String]) {
        let mut values: HashMap<&String, Option<&String>> = HashMap::default();
        for (name, value) in self.all.iter().chain(&history.contexts).flat_map(|context| &context.dimensions) {
            values.entry(name).or_insert(Some(value)).take_if(|first| *first != value);
        }
        let agreed = values.into_iter().filter(|(name, _)| !downward_only.contains(name));
        self.agreed_dimensions = agreed.filter_map(|(name, value)| Some((name.clone(), value?.clone()))).collect();
        self.all.iter_mut().for_each(|context| context.assume_dimensions(&self.agreed_dimensions));
    }

    /// Gives a context of an earlier flush what has since turned out to hold for the whole trace.
    pub(super) fn fill_from_whole_trace(&self, earlier: &mut Context) {
        let Some(any) = self.all.first().filter(|_| !self.has_several_people) else { return };
        for Field { get, get_mut } in &TRACE_WIDE_FIELDS {
            if get(earlier).is_empty() && !get(any).is_empty() {
                get(any).clone_into(get_mut(earlier));
            }
        }
        if !any.stated_user().is_empty() {
            earlier.user_is_key_owner = false;
        } else if earlier.user.is_empty() && any.user_is_key_owner {
            earlier.user.clone_from(&any.user);
            earlier.user_is_key_owner = true;
        }
        earlier.assume_dimensions(&self.agreed_dimensions);
    }

    fn take_likely_user(&mut self, members: &[Member]) {
        if let Some(user) = agreed(members, |facts| &facts.likely_user).filter(|_| self.names_no_user()) {
            self.all.iter_mut().for_each(|context| context.state_user(user));
        }
    }

    fn take_key_owner(&mut self, members: &[Member], history: &TraceHistory) {
        let remembered = history.contexts.iter().find(|context| context.user_is_key_owner);
        let owner = remembered.map(|context| &context.user).or_else(|| agreed(members, |facts| &facts.key_owner));
        let Some(owner) = owner.filter(|_| self.names_no_user()) else { return };
        for context in &mut self.all {
            context.user.clone_from(owner);
            context.user_is_key_owner = true;
        }
    }

    fn names_no_user(&self) -> bool {
        !self.has_several_people && self.all.iter().all(|context| context.user.is_empty())
    }

    /// An app may set the session on a span of its own, above those of a library that means a chat thread by it.
    fn take_sessions_for_conversations(&mut self, members: &[Member]) {
        let asking = (0..members.len())
            .filter(|member| members[*member].facts().is_some_and(|facts| facts.session_is_conversation));
        let unnamed = asking.map(|member| self.of(member)).filter(|context| context.conversation.is_empty());
        let sessions: HashSet<&String> = unnamed.map(|context| &context.session).filter(|id| !id.is_empty()).collect();
        let sessions: HashSet<String> = sessions.into_iter().cloned().collect();
        for context in &mut self.all {
            if context.conversation.is_empty() && sessions.contains(&context.session) {
                context.conversation.clone_from(&context.session);
            }
        }
    }

    pub fn of(&self, member: usize) -> &Context {
        &self.all[self.index_of[member]]
    }

    fn from_ancestors(members: &[Member], tree: &Tree, history: &TraceHistory) -> Self {
        let nobody = Context::default();
        let mut all = Vec::new();
        let mut index_of = vec![0; members.len()];
        // For members whose parent is not here: from its context's index in the history, if any, to the copy in `all`.
        let mut copies: HashMap<Option<usize>, usize> = HashMap::default();
        for &member in &tree.order {
            let own = members[member].facts().map_or(&nobody, |facts| &facts.context);
            let remembered = history.lineage_of(members[member].parent_id()).map(|lineage| lineage.context);
            let shared =
                tree.parent[member].map(|parent| index_of[parent]).or_else(|| copies.get(&remembered).copied());
            let above = match (shared, remembered) {
                (Some(index), _) => &all[index],
                (None, Some(index)) => &history.contexts[index],
                (None, None) => &nobody,
            };
            let adds_nothing =
                fields(own).iter().zip(fields(above)).all(|(own, above)| own.is_empty() || *own == above)
                    && own.dimensions.iter().all(|(name, value)| above.dimensions.get(name) == Some(value));
            if let Some(shared) = shared.filter(|_| adds_nothing) {
                index_of[member] = shared;
                continue;
            }
            index_of[member] = all.len();
            all.push(inherited(own, above));
            if adds_nothing {
                copies.insert(remembered, index_of[member]);
            }
        }
        Self { all, index_of, has_several_people: false, agreed_dimensions: Dimensions::new() }
    }

    /// What neither a span nor its ancestors say comes from an earlier flush, or else from the earliest span that does.
    fn fill_from_trace(&mut self, Field { get, get_mut }: &Field, members: &[Member], history: &TraceHistory) {
        if self.all.iter().all(|context| !get(context).is_empty()) {
            return;
        }
        let remembered = history.contexts.iter().map(get).find(|value| !value.is_empty());
        let saying = (0..members.len()).filter(|member| !get(self.of(*member)).is_empty());
        let earliest = saying.min_by_key(|member| (members[*member].item.start, members[*member].item.span_id));
        let Some(value) = remembered.or(earliest.map(|member| get(self.of(member)))).map(str::to_owned) else { return };
        for field in self.all.iter_mut().map(get_mut).filter(|field| field.is_empty()) {
            field.clone_from(&value);
        }
    }
}

/// The value that all members which have one agree on.
fn agreed(members: &[Member], get: fn(&Facts) -> &String) -> Option<&String> {
    let mut values = members.iter().filter_map(Member::facts).map(get).filter(|value| !value.is_empty());
    values.next().filter(|first| values.all(|value| value == *first))
}

/// Several anonymous IDs are one person's if each comes with that person's user ID.
fn are_of_several_people<'a>(contexts: impl Iterator<Item = &'a Context> + Clone) -> bool {
    let differ = |name: fn(&Context) -> &str| {
        let mut names = contexts.clone().map(name).filter(|name| !name.is_empty());
        names.next().is_some_and(|first| names.any(|name| name != first))
    };
    let has_visitor =
        || contexts.clone().any(|context| context.stated_user().is_empty() && !context.anonymous.is_empty());
    differ(Context::stated_user) || (differ(|context| &context.anonymous) && has_visitor())
}

fn fields(context: &Context) -> [&String; 14] {
    let Context {
        user,
        anonymous,
        session,
        conversation,
        minted_conversation,
        agent_name,
        agent_id,
        workflow,
        workflow_version,
        framework,
        task,
        task_type,
        capability,
        step,
        dimensions: _,
        user_is_key_owner: _,
        assumed_dimensions: _,
    } = context;
    [
        user,
        anonymous,
        session,
        conversation,
        minted_conversation,
        agent_name,
        agent_id,
        workflow,
        workflow_version,
        framework,
        task,
        task_type,
        capability,
        step,
    ]
}

pub(super) fn inherited(own: &Context, above: &Context) -> Context {
    let either = |own: &String, above: &String| if own.is_empty() { above } else { own }.clone();
    // A detail belongs to its name: a sub-agent with a name of its own does not inherit its parent's agent ID.
    let detail = |own_name: &str, name_above: &str, own: &String, above: &String| {
        let is_another = !own_name.is_empty() && !name_above.is_empty() && own_name != name_above;
        if is_another { own.clone() } else { either(own, above) }
    };
    let mut context = Context {
        dimensions: own.dimensions.clone(),
        assumed_dimensions: own.assumed_dimensions.clone(),
        user: own.user.clone(),
        user_is_key_owner: own.user_is_key_owner,
        anonymous: detail(own.stated_user(), above.stated_user(), &own.anonymous, &above.anonymous),
        session: either(&own.session, &above.session),
        conversation: either(&own.conversation, &above.conversation),
        minted_conversation: either(&own.minted_conversation, &above.minted_conversation),
        agent_name: detail(&own.agent_id, &above.agent_id, &own.agent_name, &above.agent_name),
        agent_id: detail(&own.agent_name, &above.agent_name, &own.agent_id, &above.agent_id),
        workflow: either(&own.workflow, &above.workflow),
        workflow_version: detail(&own.workflow, &above.workflow, &own.workflow_version, &above.workflow_version),
        framework: either(&own.framework, &above.framework),
        task: either(&own.task, &above.task),
        task_type: detail(&own.task, &above.task, &own.task_type, &above.task_type),
        capability: either(&own.capability, &above.capability),
        step: either(&own.step, &above.step),
    };
    if own.stated_user().is_empty() && !above.stated_user().is_empty() {
        context.state_user(&above.user);
    }
    context.inherit_dimensions(above);
    context
}
