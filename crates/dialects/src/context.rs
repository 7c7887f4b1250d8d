//! Who and what a span belongs to.

use spanloom_model::TraceId;
use spanloom_model::facts::Context;

use crate::DialectSettings;
use crate::dialect::{Field, METADATA_NAMES};
use crate::node::Node;
use crate::vocabulary::{Found, name_of};

pub(crate) fn read(found: &Found<'_, '_>, settings: &DialectSettings) -> Context {
    // `metadata` is too common a key to trust on a span that no known library wrote.
    let metadata = found.dialects().next().and(found.document(Field::Metadata)).and_then(Node::object);
    let text = |field| match &metadata {
        Some(metadata) if !found.has(field) => {
            let names = METADATA_NAMES.iter().filter(|(_, meaning)| *meaning == field);
            names.filter_map(|(name, _)| metadata.get(name)).map(name_of).next().unwrap_or_default()
        }
        _ => found.text(field),
    };
    let (session, thread) = (text(Field::Session), text(Field::ThreadSession));
    let mut conversation = text(Field::Conversation);
    if conversation.is_empty() && settings.session_is_conversation != Some(false) {
        let session_counts = settings.session_is_conversation == Some(true)
            || (settings.session_attributes.iter().all(|key| found.attributes.get(key).is_none())
                && found.dialects().any(|dialect| dialect.session_is_thread));
        if !thread.is_empty() {
            conversation.clone_from(&thread);
        } else if session_counts {
            conversation.clone_from(&session);
        }
    }
    Context {
        user: text(Field::User),
        anonymous: text(Field::Anonymous),
        session: if session.is_empty() { thread } else { session },
        conversation,
        minted_conversation: String::new(),
        agent_name: text(Field::AgentName),
        agent_id: found.text(Field::AgentId),
        workflow: found.text(Field::Workflow),
        workflow_version: found.text(Field::WorkflowVersion),
        framework: found.text(Field::Framework),
        task: found.text(Field::Task),
        task_type: found.text(Field::TaskType),
        capability: found.text(Field::Capability),
        step: found.text(Field::Step),
    }
}

pub(crate) fn fill(context: &mut Context, fallback: Context) {
    for (own, other) in [
        (&mut context.user, fallback.user),
        (&mut context.anonymous, fallback.anonymous),
        (&mut context.session, fallback.session),
        (&mut context.conversation, fallback.conversation),
        (&mut context.agent_name, fallback.agent_name),
        (&mut context.agent_id, fallback.agent_id),
        (&mut context.workflow, fallback.workflow),
        (&mut context.workflow_version, fallback.workflow_version),
        (&mut context.framework, fallback.framework),
        (&mut context.task, fallback.task),
        (&mut context.task_type, fallback.task_type),
    ] {
        if own.is_empty() {
            *own = other;
        }
    }
}

pub(crate) fn set_minted_aside(context: &mut Context, settings: &DialectSettings, trace_id: Option<TraceId>) {
    let id = &context.conversation;
    let is_trace_id = id.len() == 32 && trace_id.is_some() && TraceId::from_hex(id) == trace_id;
    if !id.is_empty() && (is_trace_id || settings.minted_id_patterns.iter().any(|pattern| matches(pattern, id))) {
        context.minted_conversation = std::mem::take(&mut context.conversation);
    }
}

/// `*` in the pattern stands for any text.
pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(prefix).and_then(|text| text.strip_suffix(suffix));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |left, piece| Some(left.split_once(piece)?.1))).is_some()
}
