//! Who and what a span belongs to.

use spanloom_config::Wildcard;
use spanloom_model::TraceId;
use spanloom_model::facts::{Context, Dimensions};

use crate::DialectSettings;
use crate::field::Field;
use crate::found::Found;

const TRACE_ID_DIGITS: usize = 32;
/// What some programs write where they find no user name. As an ID it would join strangers.
const UNKNOWN_USER: &str = "unknown";

pub(crate) fn read(found: &Found<'_, '_>, settings: &DialectSettings) -> Context {
    let text = |field| found.text(field);
    let session = text(Field::Session);
    Context {
        user: Some(text(Field::User)).filter(|user| user != UNKNOWN_USER).unwrap_or_default(),
        anonymous: text(Field::Anonymous),
        session: if session.is_empty() { text(Field::ThreadSession) } else { session },
        conversation: conversation_field(found, settings).map(text).unwrap_or_default(),
        minted_conversation: String::new(),
        agent_name: text(Field::AgentName),
        agent_id: text(Field::AgentId),
        workflow: text(Field::Workflow),
        workflow_version: text(Field::WorkflowVersion),
        framework: text(Field::Framework),
        task: text(Field::Task),
        task_type: text(Field::TaskType),
        capability: text(Field::Capability),
        step: text(Field::Step),
        dimensions: Dimensions::new(),
        assumed_dimensions: Vec::new(),
        user_is_key_owner: false,
    }
}

/// The field that names the conversation, which may be a session.
pub(crate) fn conversation_field(found: &Found<'_, '_>, settings: &DialectSettings) -> Option<Field> {
    if found.has(Field::Conversation) {
        return Some(Field::Conversation);
    }
    if settings.session_is_conversation == Some(false) {
        return None;
    }
    if found.has(Field::ThreadSession) {
        return Some(Field::ThreadSession);
    }
    // A session in an attribute of the user's choice is not what the library means by the word.
    let is_thread = || {
        settings.session_attributes.iter().all(|key| found.item.attributes.get(key).is_none())
            && found.dialects().any(|dialect| dialect.session_is_conversation)
    };
    (found.has(Field::Session) && settings.session_is_conversation.unwrap_or_else(is_thread)).then_some(Field::Session)
}

/// Whether a session that it inherits, perhaps from a span of the app's own, names its conversation.
pub(crate) fn takes_session_from_above(found: &Found<'_, '_>, settings: &DialectSettings) -> bool {
    settings.session_is_conversation.is_none()
        && settings.session_attributes.is_empty()
        && !found.has(Field::Session)
        && found.dialects().any(|dialect| dialect.session_is_conversation)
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
        (&mut context.capability, fallback.capability),
        (&mut context.step, fallback.step),
    ] {
        if own.is_empty() {
            *own = other;
        }
    }
}

/// A conversation ID that a library may have invented for one trace is weaker evidence than the app's own.
pub(crate) fn set_minted_aside(context: &mut Context, patterns: &[Wildcard], trace_id: Option<TraceId>) {
    let id = &context.conversation;
    let is_trace_id = id.len() == TRACE_ID_DIGITS && trace_id.is_some() && TraceId::from_hex(id) == trace_id;
    if !id.is_empty() && (is_trace_id || patterns.iter().any(|pattern| pattern.matches(id))) {
        context.minted_conversation = std::mem::take(&mut context.conversation);
    }
}
