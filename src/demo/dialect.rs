//! How each app's instrumentation library spells a model call, an agent and a tool.

use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    OpenTelemetry,
    /// The older conventions, with one log record for each message.
    OpenTelemetryEvents,
    OpenInference,
    OpenLlmetry,
    Vercel,
}

#[derive(Clone)]
pub enum Message {
    System(String),
    User(String),
    Assistant(String),
    ToolCall { id: String, name: &'static str, arguments: Value },
    ToolResult { id: String, name: &'static str, result: Value },
}

pub struct Call<'a> {
    pub provider: &'a str,
    pub model: &'a str,
    pub response_id: &'a str,
    pub input: &'a [Message],
    /// Absent when the call failed.
    pub output: Option<&'a Message>,
}

pub type NameAndAttributes = (String, Value);

impl Message {
    fn role(&self) -> &'static str {
        match self {
            Self::System(_) => "system",
            Self::User(_) => "user",
            Self::Assistant(_) | Self::ToolCall { .. } => "assistant",
            Self::ToolResult { .. } => "tool",
        }
    }

    fn text(&self) -> String {
        match self {
            Self::System(text) | Self::User(text) | Self::Assistant(text) => text.clone(),
            Self::ToolCall { arguments: value, .. } | Self::ToolResult { result: value, .. } => value.to_string(),
        }
    }

    fn conventional(&self) -> Value {
        let part = match self {
            Self::ToolCall { id, name, arguments } => {
                json!({"type": "tool_call", "id": id, "name": name, "arguments": arguments})
            }
            Self::ToolResult { id, result, .. } => json!({"type": "tool_call_response", "id": id, "response": result}),
            _ => json!({"type": "text", "content": self.text()}),
        };
        json!({"role": self.role(), "parts": [part]})
    }

    fn vercel(&self) -> Value {
        let part = match self {
            Self::ToolCall { id, name, arguments } => {
                json!({"type": "tool-call", "toolCallId": id, "toolName": name, "input": arguments})
            }
            Self::ToolResult { id, name, result } => {
                let output = json!({"type": "json", "value": result});
                json!({"type": "tool-result", "toolCallId": id, "toolName": name, "output": output})
            }
            _ => json!({"type": "text", "text": self.text()}),
        };
        json!({"role": self.role(), "content": [part]})
    }

    /// `tool_keys` spell a tool call's ID, name and arguments.
    fn flatten(&self, prefix: &str, tool_keys: [&str; 3], attributes: &mut Value) {
        let mut put = |key: &str, value: &str| attributes[format!("{prefix}.{key}")] = value.into();
        put("role", self.role());
        match self {
            Self::ToolCall { id, name, .. } => {
                for (key, value) in tool_keys.into_iter().zip([id, *name, &self.text()]) {
                    put(&format!("tool_calls.0.{key}"), value);
                }
            }
            Self::ToolResult { id, .. } => {
                put("tool_call_id", id);
                put("content", &self.text());
            }
            _ => put("content", &self.text()),
        }
    }
}

impl Call<'_> {
    /// About four characters make a token, and the tool definitions add some.
    fn tokens(&self) -> (Option<usize>, Option<usize>) {
        let count = |message: &Message| message.text().len() / 4 + 4;
        (self.output.map(|_| 380 + self.input.iter().map(count).sum::<usize>()), self.output.map(count))
    }

    fn flatten(&self, attributes: &mut Value, prefix: impl Fn(bool, usize) -> String, tool_keys: [&str; 3]) {
        for (index, message) in self.input.iter().enumerate() {
            message.flatten(&prefix(true, index), tool_keys, attributes);
        }
        self.output.inspect(|message| message.flatten(&prefix(false, 0), tool_keys, attributes));
    }

    /// The names and bodies of its log records.
    pub fn events(&self) -> Vec<(String, Value)> {
        let sent =
            |message: &Message| (format!("gen_ai.{}.message", message.role()), json!({"content": message.text()}));
        let choice = |message: &Message| {
            let message = json!({"role": "assistant", "content": message.text()});
            ("gen_ai.choice".to_owned(), json!({"index": 0, "finish_reason": "stop", "message": message}))
        };
        self.input.iter().map(sent).chain(self.output.map(choice)).collect()
    }
}

fn as_json<'a>(messages: impl IntoIterator<Item = &'a Message>, form: fn(&Message) -> Value) -> String {
    Value::from_iter(messages.into_iter().map(form)).to_string()
}

impl Dialect {
    pub fn scope(self) -> &'static str {
        match self {
            Self::OpenTelemetry => "opentelemetry.util.genai",
            Self::OpenTelemetryEvents => "opentelemetry.instrumentation.openai_v2",
            Self::OpenInference => "openinference.instrumentation.openai",
            Self::OpenLlmetry => "opentelemetry.instrumentation.openai.v1",
            Self::Vercel => "ai",
        }
    }

    pub fn call(self, call: &Call<'_>) -> NameAndAttributes {
        let Call { provider, model, input, output, .. } = call;
        let (input_tokens, output_tokens) = call.tokens();
        let response_id = output.map(|_| call.response_id);
        let mut standard = json!({
            "gen_ai.operation.name": "chat", "gen_ai.provider.name": provider, "gen_ai.request.model": model,
            "gen_ai.response.id": response_id,
            "gen_ai.usage.input_tokens": input_tokens, "gen_ai.usage.output_tokens": output_tokens,
        });
        match self {
            Self::OpenTelemetry => {
                standard["gen_ai.input.messages"] = as_json(*input, Message::conventional).into();
                standard["gen_ai.output.messages"] =
                    output.map(|message| as_json([message], Message::conventional)).into();
                (format!("chat {model}"), standard)
            }
            Self::OpenTelemetryEvents => (format!("chat {model}"), standard),
            Self::OpenInference => {
                let mut attributes = json!({
                    "openinference.span.kind": "LLM", "llm.provider": provider, "llm.model_name": model,
                    "llm.token_count.prompt": input_tokens, "llm.token_count.completion": output_tokens,
                    "output.value": response_id.map(|id| json!({"id": id, "object": "chat.completion"}).to_string()),
                });
                let prefix =
                    |sent, index| format!("llm.{}_messages.{index}.message", if sent { "input" } else { "output" });
                let tool_keys = ["tool_call.id", "tool_call.function.name", "tool_call.function.arguments"];
                call.flatten(&mut attributes, prefix, tool_keys);
                ("ChatCompletion".into(), attributes)
            }
            Self::OpenLlmetry => {
                let mut attributes = json!({
                    "llm.request.type": "chat", "gen_ai.system": provider, "gen_ai.request.model": model,
                    "gen_ai.response.id": response_id,
                    "gen_ai.usage.prompt_tokens": input_tokens, "gen_ai.usage.completion_tokens": output_tokens,
                });
                let prefix = |sent, index| format!("gen_ai.{}.{index}", if sent { "prompt" } else { "completion" });
                call.flatten(&mut attributes, prefix, ["id", "name", "arguments"]);
                ("openai.chat".into(), attributes)
            }
            Self::Vercel => {
                let mut attributes = json!({
                    "ai.operationId": "ai.streamText.doStream", "ai.model.provider": provider, "ai.model.id": model,
                    "ai.response.id": response_id, "ai.prompt.messages": as_json(*input, Message::vercel),
                    "ai.usage.inputTokens": input_tokens, "ai.usage.outputTokens": output_tokens,
                });
                match output {
                    Some(message @ Message::ToolCall { .. }) => {
                        attributes["ai.response.toolCalls"] = message.vercel()["content"].to_string().into();
                    }
                    _ => attributes["ai.response.text"] = output.map(Message::text).into(),
                }
                ("ai.streamText.doStream".into(), attributes)
            }
        }
    }

    pub fn agent(self, name: &str) -> NameAndAttributes {
        match self {
            Self::OpenInference => (name.into(), json!({"openinference.span.kind": "AGENT", "agent.name": name})),
            Self::OpenLlmetry => {
                (format!("{name}.agent"), json!({"traceloop.span.kind": "agent", "traceloop.entity.name": name}))
            }
            Self::Vercel => {
                ("ai.streamText".into(), json!({"ai.operationId": "ai.streamText", "ai.telemetry.functionId": name}))
            }
            _ => (
                format!("invoke_agent {name}"),
                json!({"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": name}),
            ),
        }
    }

    pub fn tool(self, name: &str) -> NameAndAttributes {
        match self {
            Self::OpenInference => (name.into(), json!({"openinference.span.kind": "TOOL", "tool.name": name})),
            Self::OpenLlmetry => {
                (format!("{name}.tool"), json!({"traceloop.span.kind": "tool", "traceloop.entity.name": name}))
            }
            Self::Vercel => ("ai.toolCall".into(), json!({"ai.operationId": "ai.toolCall", "ai.toolCall.name": name})),
            _ => (
                format!("execute_tool {name}"),
                json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": name}),
            ),
        }
    }
}
