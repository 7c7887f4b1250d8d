//! Takes a framework's own text off what people say and are told.
//!
//! The span is often that of the model's client, which knows nothing of the framework. So only the text tells.

use std::sync::Arc;

use serde_json::Value as Json;
use spanloom_model::message::{Exchange, Message, Part, Role};

use super::message::into_owned;
use super::part;
use crate::format::Template;
use crate::node::Node;
use crate::{Dialect, hooks};

/// A framework may put one of its templates inside another.
const MAX_NESTING: usize = 3;

/// Those of all dialects, in the order of priority.
#[derive(Debug, Default)]
pub(crate) struct Templates {
    questions: Vec<Template>,
    replies: Vec<Template>,
    fillers: Vec<Template>,
    side_calls: Vec<Template>,
    answer_tools: Vec<AnswerTool>,
}

#[derive(Debug)]
struct AnswerTool {
    name: String,
    arguments: Vec<String>,
}

impl Templates {
    pub fn new(dialects: &[Arc<Dialect>]) -> Self {
        let mut all = Self::default();
        for rules in dialects.iter().map(|dialect| &dialect.templates) {
            all.questions.extend_from_slice(&rules.questions);
            all.replies.extend_from_slice(&rules.replies);
            all.fillers.extend_from_slice(&rules.fillers);
            all.side_calls.extend_from_slice(&rules.side_calls);
            all.answer_tools.extend(rules.answer_tools.iter().map(|(name, arguments)| AnswerTool {
                name: name.as_str().into(),
                arguments: arguments.iter().map(|argument| argument.as_str().into()).collect(),
            }));
        }
        all
    }

    /// Says whether the prompt is one of a framework's own. That one stays as it is.
    pub fn unwrap(&self, exchange: &mut Exchange<'_>) -> bool {
        let mut openings = exchange.input.iter().take(2).filter_map(|message| message.texts().next());
        if openings.any(|text| find(&self.side_calls, text).is_some()) {
            return true;
        }
        hooks::unwrap_templates(exchange);
        for messages in [&mut exchange.input, &mut exchange.output] {
            let mut is_answered = false;
            messages.retain_mut(|message| {
                // The result of an answer tool only repeats the answer, or confirms it.
                let is_receipt = std::mem::take(&mut is_answered) && message.role == Role::Tool;
                if message.role == Role::Assistant {
                    read_printed_tool_calls(message);
                    is_answered = self.read_answer_tool(message);
                }
                self.unwrap_texts(message);
                !is_receipt && !message.parts.is_empty()
            });
        }
        false
    }

    fn unwrap_texts(&self, message: &mut Message<'_>) {
        let templates = match message.role {
            Role::User => &self.questions[..],
            Role::Assistant => &self.replies,
            Role::System => return,
            Role::Tool => &[],
        };
        message.parts.retain_mut(|part| {
            let Part::Text { content } = part else { return true };
            for _ in 0..MAX_NESTING {
                match find(templates, content).map(str::trim) {
                    Some(kept) if !kept.is_empty() && kept != content.trim() => *content = kept.to_owned().into(),
                    _ => break,
                }
            }
            find(&self.fillers, content).is_none()
        });
    }

    /// Makes a reply of a message whose only tool call gives the answer. Says whether it did.
    fn read_answer_tool(&self, message: &mut Message<'_>) -> bool {
        let mut calls = message.parts.iter().filter_map(|part| match part {
            Part::ToolCall { name, arguments, .. } => Some((name, arguments)),
            _ => None,
        });
        let (Some((name, arguments)), None) = (calls.next(), calls.next()) else { return false };
        let Some(tool) = self.answer_tools.iter().find(|tool| tool.name == *name) else { return false };
        let is_alone = arguments.as_object().is_some_and(|arguments| arguments.len() == 1);
        let answer = tool.arguments.iter().find_map(|key| arguments.get(key)).filter(|_| is_alone).unwrap_or(arguments);
        // Where arguments are hidden, the call says more than an empty reply.
        if answer.is_null() {
            return false;
        }
        let content = as_text(answer);
        message.parts.retain(|part| !matches!(part, Part::ToolCall { .. }));
        message.parts.push(Part::Text { content: content.into() });
        true
    }
}

fn find<'t>(templates: &[Template], text: &'t str) -> Option<&'t str> {
    let text = text.trim_ascii();
    templates.iter().find_map(|template| template.find(text))
}

pub(crate) fn as_text(value: &Json) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// An instrumentation that does not know a tool call's class prints it as the reply's text.
fn read_printed_tool_calls(message: &mut Message<'_>) {
    for part in &mut message.parts {
        if let Part::Text { content } = part
            && content.starts_with("ResponseFunctionToolCall(")
            && let Some(call) = printed_tool_calls(content).pop()
        {
            *part = call;
        }
    }
}

/// Python's text for a tool call, or for a list of them.
pub(crate) fn printed_tool_calls(text: &str) -> Vec<Part<'static>> {
    let json = crate::python::to_json(text).map(|json| json.to_string()).unwrap_or_default();
    into_owned(Message { role: Role::Assistant, parts: part::tool_calls(Node::Json(&json)).collect() }).parts
}
