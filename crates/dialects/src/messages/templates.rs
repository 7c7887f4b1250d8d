//! Takes a framework's own text off what people say and are told.
//!
//! The span is often that of the model's client, which knows nothing of the framework. So only the text tells.

use std::sync::Arc;

use spanloom_model::message::{Exchange, Message, Part, Role};

use super::answers::{self, AnswerTool};
use crate::format::{Pattern, Template};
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

impl Templates {
    pub fn new(dialects: &[Arc<Dialect>]) -> Self {
        let mut all = Self::default();
        for rules in dialects.iter().map(|dialect| &dialect.templates) {
            all.questions.extend_from_slice(&rules.questions);
            all.replies.extend_from_slice(&rules.replies);
            all.fillers.extend_from_slice(&rules.fillers);
            all.side_calls.extend_from_slice(&rules.side_calls);
            all.answer_tools.extend(rules.answer_tools.iter().map(|(name, arguments)| AnswerTool {
                name: Pattern::new(name.clone()),
                arguments: arguments.iter().map(|argument| argument.as_str().into()).collect(),
            }));
        }
        all
    }

    /// Whether the prompt is one of a framework's own. One with an earlier reply in it is a chat, however it opens.
    pub fn is_side_call(&self, prompt: &[Message<'_>]) -> bool {
        let mut openings = prompt.iter().take(2).filter_map(|message| message.texts().next());
        openings.any(|text| find(&self.side_calls, text).is_some())
            && prompt.iter().all(|message| message.role != Role::Assistant)
    }

    /// Leaves what people said and were told.
    pub fn strip(&self, exchange: &mut Exchange<'_>) {
        hooks::strip_templates(exchange);
        for messages in [&mut exchange.input, &mut exchange.output] {
            answers::read(messages, |reply| {
                hooks::read_printed_tool_calls(reply);
                answers::from_tool_call(reply, &self.answer_tools)
            });
            messages.retain_mut(|message| {
                self.strip_texts(message);
                !message.parts.is_empty()
            });
        }
    }

    fn strip_texts(&self, message: &mut Message<'_>) {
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
}

fn find<'t>(templates: &[Template], text: &'t str) -> Option<&'t str> {
    let text = text.trim_ascii();
    templates.iter().find_map(|template| template.find(text))
}
