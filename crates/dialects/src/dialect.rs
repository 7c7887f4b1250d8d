//! What a library's file declares.

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::message::Exchange;

use crate::vocabulary::Found;

/// What an attribute means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    User,
    Anonymous,
    Session,
    /// A session that, in the library's words, is a chat thread.
    ThreadSession,
    Conversation,
    AgentName,
    AgentId,
    Workflow,
    WorkflowVersion,
    WorkflowDescription,
    Framework,
    Task,
    TaskType,
    TaskOutcome,
    Capability,
    Step,
    ToolName,
    Provider,
    RequestModel,
    ResponseModel,
    ResponseId,
    PreviousResponseId,
    FinishReason,
    FirstChunkSeconds,
    FirstChunkMillis,
    InputTokens,
    OutputTokens,
    CacheReadTokens,
    CacheWriteTokens,
    ReasoningTokens,
    /// A JSON object of the app's own keys.
    Metadata,
    /// The request's parameters as JSON.
    Parameters,
    SystemInstructions,
    /// Must be a list of messages.
    InputMessages,
    OutputMessages,
    /// Plain text, or JSON of any shape, such as a provider's whole request.
    RawInput,
    RawOutput,
    OutputText,
    OutputReasoning,
    OutputToolCalls,
    /// Only shows which library wrote the span.
    Marker,
}

impl Field {
    pub const COUNT: usize = Self::Marker as usize + 1;

    pub fn is_content(self) -> bool {
        (Self::Parameters as usize..Self::Marker as usize).contains(&(self as usize))
    }
}

pub(crate) struct Dialect {
    /// Prefixes of instrumentation scope names. A scope, or any key below, shows that the library wrote a span.
    pub scopes: &'static [&'static str],
    /// Of two keys for one field, the earlier wins.
    pub keys: &'static [(&'static str, Field)],
    /// Prefixes under which the app chooses keys such as `userId` and `thread_id`.
    pub metadata_prefixes: &'static [&'static str],
    /// The keys that say what a span does.
    pub kind_keys: &'static [&'static str],
    /// Their values, in any case. One that no library lists is [`Operation::Other`].
    pub kinds: &'static [(&'static str, Operation)],
    /// Prefixes of indexed message keys, for input and for output.
    pub flat_messages: &'static [(&'static str, &'static str)],
    /// Keys with user content, beyond those in `keys`. A final `*` stands for any text.
    pub content: &'static [&'static str],
    /// A plain `session.id` on its spans is a chat thread.
    pub session_is_thread: bool,
    /// An agent, tool or workflow is called what its span is called.
    pub named_by_span: bool,
    /// Corrects the facts where the table is not enough.
    pub refine: fn(&Found<'_, '_>, &mut Facts),
    /// Reads messages that are kept in a form of the library's own.
    pub messages: for<'a> fn(&Found<'_, 'a>, &mut Exchange<'a>),
}

impl Dialect {
    pub const EMPTY: Self = Self {
        scopes: &[],
        keys: &[],
        metadata_prefixes: &[],
        kind_keys: &[],
        kinds: &[],
        flat_messages: &[],
        content: &[],
        session_is_thread: false,
        named_by_span: false,
        refine: |_, _| {},
        messages: |_, _| {},
    };
}

/// What apps call things in free-form metadata.
pub(crate) const METADATA_NAMES: &[(&str, Field)] = &[
    ("user_id", Field::User),
    ("userId", Field::User),
    ("langfuse_user_id", Field::User),
    ("anonymous_id", Field::Anonymous),
    ("anonymousId", Field::Anonymous),
    ("conversation_id", Field::Conversation),
    ("conversationId", Field::Conversation),
    ("thread_id", Field::Conversation),
    ("threadId", Field::Conversation),
    ("chat_id", Field::Conversation),
    ("chatId", Field::Conversation),
    ("session_id", Field::ThreadSession),
    ("sessionId", Field::ThreadSession),
    ("langfuse_session_id", Field::ThreadSession),
    ("lc_agent_name", Field::AgentName),
    ("ls_provider", Field::Provider),
    ("previous_response_id", Field::PreviousResponseId),
    ("previousResponseId", Field::PreviousResponseId),
];
