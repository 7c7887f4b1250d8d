//! What can be found. `docs/lint.md` lists the same rules.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Error,
    Warning,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Rule {
    pub level: Level,
    #[serde(rename = "rule")]
    pub name: &'static str,
    pub problem: &'static str,
    pub cost: &'static str,
    pub fix: &'static str,
}

pub static NO_AI_SPANS: Rule = Rule {
    level: Level::Error,
    name: "no-ai-spans",
    problem: "no span tells of a model, tool or agent",
    cost: "there are no responses, conversations or costs",
    fix: "instrument the model's client, set gen_ai.operation.name on your own spans, or describe them in a dialect file",
};
pub static INVALID_SPAN: Rule = Rule {
    level: Level::Error,
    name: "invalid-span",
    problem: "a span or log record cannot be read",
    cost: "it goes to the dead-letter topic",
    fix: "export it with an OpenTelemetry SDK, or correct what is named",
};
pub static OPERATION: Rule = Rule {
    level: Level::Error,
    name: "missing-operation",
    problem: "a GenAI span has no gen_ai.operation.name",
    cost: "what it does is guessed, and other backends do not recognise it",
    fix: "set it to chat, embeddings, execute_tool, invoke_agent or invoke_workflow",
};
pub static MODEL: Rule = Rule {
    level: Level::Error,
    name: "missing-model",
    problem: "a call has no gen_ai.request.model",
    cost: "it has no price, and its tokens belong to no model",
    fix: "set it when the span starts, or name your own key in a dialect file",
};
pub static PROVIDER: Rule = Rule {
    level: Level::Error,
    name: "missing-provider",
    problem: "a call has no gen_ai.provider.name",
    cost: "the price is looked up by model alone, and may be another provider's",
    fix: "set it, for example to openai or aws.bedrock",
};
pub static TOOL_NAME: Rule = Rule {
    level: Level::Error,
    name: "missing-tool-name",
    problem: "a tool span has no gen_ai.tool.name",
    cost: "backends cannot tell one tool's latency and errors from another's",
    fix: "set it to the name that the model calls",
};
pub static MALFORMED_MESSAGES: Rule = Rule {
    level: Level::Error,
    name: "malformed-messages",
    problem: "gen_ai.input.messages or gen_ai.output.messages is not a list of messages",
    cost: "the transcript has gaps, and turns may not be joined by their history",
    fix: r#"write JSON such as [{"role":"user","parts":[{"type":"text","content":"Hi"}]}]"#,
};
pub static CAPABILITY: Rule = Rule {
    level: Level::Error,
    name: "missing-capability",
    problem: "a chat or tool span has no gen_ai.capability.name",
    cost: "Axiom cannot assign it to a capability",
    fix: "set it on the span itself",
};
pub static STEP: Rule = Rule {
    level: Level::Error,
    name: "missing-step",
    problem: "a chat or tool span has no gen_ai.step.name",
    cost: "Axiom cannot assign it to a step",
    fix: "set it on the span itself",
};
pub static NOTHING_TO_GROUP_BY: Rule = Rule {
    level: Level::Warning,
    name: "nothing-to-group-by",
    problem: "a trace with a chat call has no conversation ID, previous response ID or messages",
    cost: "every turn becomes a conversation of its own",
    fix: "set gen_ai.conversation.id on any span of the trace, or turn on the capture of messages",
};
pub static CONVERSATION_ID: Rule = Rule {
    level: Level::Warning,
    name: "missing-conversation-id",
    problem: "a trace with a chat call has no gen_ai.conversation.id of the app's own",
    cost: "its conversation is inferred, which fails when a prompt does not quote the earlier replies",
    fix: "set it on any span of the trace",
};
pub static USER: Rule = Rule {
    level: Level::Warning,
    name: "missing-user",
    problem: "a trace with a chat call has no user.id or anonymous ID",
    cost: "usage belongs to nobody, and joining turns by history needs stronger evidence",
    fix: "set user.id or enduser.pseudo.id on the root span",
};
pub static USAGE: Rule = Rule {
    level: Level::Warning,
    name: "missing-usage",
    problem: "a successful call has no valid token count",
    cost: "token totals and cost come out too low",
    fix: "record it as a number; for a streamed call, ask the provider to include usage",
};
pub static UNREAD_TOKENS: Rule = Rule {
    level: Level::Warning,
    name: "unread-tokens",
    problem: "a span or log record seems to count tokens that are not read",
    cost: "unless another span describes the same call, its tokens and cost are missing",
    fix: "describe its keys in a dialect file, and try that with `spanloom dialects explain`",
};
pub static NOT_UNDERSTOOD: Rule = Rule {
    level: Level::Warning,
    name: "not-understood",
    problem: "a span or log record looks like a call to a model, but gives no call or no model",
    cost: "unless another span describes the same call, it is missing from the records or has no price",
    fix: "describe its keys in a dialect file, and try that with `spanloom dialects explain`",
};
pub static RESPONSE_ID: Rule = Rule {
    level: Level::Warning,
    name: "missing-response-id",
    problem: "a successful chat call has no gen_ai.response.id",
    cost: "feedback and later calls cannot name it",
    fix: "record the ID that the provider returns",
};
pub static RESPONSE_DETAIL: Rule = Rule {
    level: Level::Warning,
    name: "missing-response-detail",
    problem: "a successful chat call lacks a recommended attribute",
    cost: "a change of model version, or a reply that was cut short, goes unseen",
    fix: "record it from the provider's response",
};
pub static ERROR_TYPE: Rule = Rule {
    level: Level::Warning,
    name: "missing-error-type",
    problem: "a failed span has no error.type and no exception event",
    cost: "rate limits, timeouts and bugs all count as one kind of error",
    fix: "set error.type to the exception's class or the status code",
};
pub static TOOL_CALL_ID: Rule = Rule {
    level: Level::Warning,
    name: "missing-tool-call-id",
    problem: "a tool span has no gen_ai.tool.call.id",
    cost: "it cannot be paired with the model's request",
    fix: "record the ID of the tool call",
};
pub static AGENT_NAME: Rule = Rule {
    level: Level::Warning,
    name: "missing-agent-name",
    problem: "an agent span has no gen_ai.agent.name",
    cost: "its tokens, cost and errors may belong to no agent",
    fix: "set it to a name that does not change between runs",
};
pub static SPAN_NAME: Rule = Rule {
    level: Level::Warning,
    name: "span-name",
    problem: "a span name is not the operation followed by the model, tool, agent or workflow",
    cost: "backends that group by span name mix or scatter these spans",
    fix: "rename the span",
};
pub static TRUNCATED_MESSAGES: Rule = Rule {
    level: Level::Warning,
    name: "truncated-messages",
    problem: "messages were cut off",
    cost: "the cut messages are lost, and turns may not be joined by their history",
    fix: "raise OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT",
};
pub static DROPPED_ATTRIBUTES: Rule = Rule {
    level: Level::Warning,
    name: "dropped-attributes",
    problem: "the SDK dropped attributes",
    cost: "messages, tokens or IDs may be missing",
    fix: "raise OTEL_ATTRIBUTE_COUNT_LIMIT",
};
pub static MESSAGE_WITHOUT_SPAN: Rule = Rule {
    level: Level::Warning,
    name: "message-without-span",
    problem: "a log record with a message has no span ID",
    cost: "the message belongs to no call",
    fix: "emit it while the call's span is active",
};
pub static REQUEST_VALUE_ON_RESOURCE: Rule = Rule {
    level: Level::Warning,
    name: "request-value-on-resource",
    problem: "the resource has a value that belongs to one request",
    cost: "it stands for everything the process does, so users and conversations are mixed up",
    fix: "move it to a span, unless the process serves only that user or conversation",
};
pub static SERVICE_NAME: Rule = Rule {
    level: Level::Warning,
    name: "missing-service-name",
    problem: "the resource has no service.name",
    cost: "this app's metrics and histories mix with those of every other unnamed one",
    fix: "set OTEL_SERVICE_NAME",
};
