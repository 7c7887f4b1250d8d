//! Passes user, conversation, agent and the rest between spans. A span's own value is never replaced.

use foldhash::HashMap;
use spanloom_model::facts::Context;

use super::TraceHistory;
use super::tree::{Tree, parent_id};
use crate::hold::Member;

/// Most members share their parent's context, so each is stored once.
pub(crate) struct Contexts {
    pub all: Vec<Context>,
    /// For each member, its place in `all`.
    pub place: Vec<usize>,
    /// As in a batch job. Nothing can then be said of a span that names nobody.
    pub has_several_people: bool,
}

impl Contexts {
    pub(super) fn new(members: &[Member], tree: &Tree, history: &TraceHistory) -> Self {
        let (mut all, mut place) = (Vec::new(), vec![0; members.len()]);
        let mut from_past: HashMap<Option<usize>, usize> = HashMap::default();
        let nobody = Context::default();
        for &index in &tree.order {
            let own = members[index].facts().map_or(&nobody, |facts| &facts.context);
            let remembered = history.context_of(parent_id(&members[index]));
            let known = tree.parent[index].map(|parent| place[parent]).or_else(|| from_past.get(&remembered).copied());
            let above =
                known.map(|known| &all[known]).or(remembered.map(|place| &history.contexts[place])).unwrap_or(&nobody);
            let adds_nothing =
                fields(own).iter().zip(fields(above)).all(|(own, above)| own.is_empty() || *own == above);
            place[index] = match known.filter(|_| adds_nothing) {
                Some(known) => known,
                None => {
                    all.push(inherited(own, above));
                    if adds_nothing {
                        from_past.insert(remembered, all.len() - 1);
                    }
                    all.len() - 1
                }
            };
        }
        let known = || all.iter().chain(&history.contexts);
        let are_several = |name: fn(&Context) -> &String| {
            let mut names = known().map(name).filter(|name| !name.is_empty());
            names.next().is_some_and(|first| names.any(|name| name != first))
        };
        let has_visitor = || known().any(|context| context.user.is_empty() && !context.anonymous.is_empty());
        let has_several_people =
            are_several(|context| &context.user) || (are_several(|context| &context.anonymous) && has_visitor());
        let mut contexts = Self { all, place, has_several_people };
        contexts.fall_back(members, history);
        contexts
    }

    pub fn of(&self, member: usize) -> &Context {
        &self.all[self.place[member]]
    }

    /// What neither a span nor its ancestors say comes from the rest of the trace: from its earliest span that does.
    fn fall_back(&mut self, members: &[Member], history: &TraceHistory) {
        type Field = (fn(&Context) -> &String, fn(&mut Context) -> &mut String);
        if self.has_several_people || self.all.len() + history.contexts.len() < 2 {
            return;
        }
        let fields: [Field; 5] = [
            (|context| &context.user, |context| &mut context.user),
            (|context| &context.anonymous, |context| &mut context.anonymous),
            (|context| &context.session, |context| &mut context.session),
            (|context| &context.conversation, |context| &mut context.conversation),
            (|context| &context.minted_conversation, |context| &mut context.minted_conversation),
        ];
        for (get, set) in fields {
            if !self.all.iter().any(|context| get(context).is_empty()) {
                continue;
            }
            let saying = (0..members.len()).filter(|index| !get(self.of(*index)).is_empty());
            let earliest = saying.min_by_key(|index| (members[*index].item.start, members[*index].item.span_id));
            let remembered = history.contexts.iter().map(get).find(|value| !value.is_empty());
            if let Some(value) = remembered.or(earliest.map(|index| get(self.of(index)))).cloned() {
                self.all
                    .iter_mut()
                    .map(set)
                    .filter(|field| field.is_empty())
                    .for_each(|field| field.clone_from(&value));
            }
        }
    }
}

fn fields(context: &Context) -> [&String; 14] {
    let Context { user, anonymous, session, conversation, minted_conversation, agent_name, agent_id, .. } = context;
    let Context { workflow, workflow_version, framework, task, task_type, capability, step, .. } = context;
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

fn inherited(own: &Context, above: &Context) -> Context {
    let either = |own: &String, above: &String| if own.is_empty() { above } else { own }.clone();
    // The ID of one agent says nothing of another, and so on for each detail of a name.
    let detail = |own_name: &String, name_above: &String, own: &String, above: &String| {
        let is_another = !own_name.is_empty() && !name_above.is_empty() && own_name != name_above;
        if is_another { own.clone() } else { either(own, above) }
    };
    Context {
        user: either(&own.user, &above.user),
        anonymous: detail(&own.user, &above.user, &own.anonymous, &above.anonymous),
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
    }
}
