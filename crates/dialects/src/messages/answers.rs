//! Replies that a model gives through a tool, such as `final_answer`.

use serde_json::Value as Json;
use spanloom_model::message::{Message, Part, Role};

use crate::format::Pattern;

#[derive(Debug)]
pub(crate) struct AnswerTool {
    pub name: Pattern,
    /// Those that may hold the answer.
    pub arguments: Vec<String>,
}

/// Adds to each reply the answer that `take` finds in it. The tool's result is left out, since it only repeats that.
pub(crate) fn read(messages: &mut Vec<Message<'_>>, take: impl Fn(&mut Message<'_>) -> Option<Json>) {
    let mut follows_answer = false;
    messages.retain_mut(|message| {
        // The result may share a message with the next question.
        if std::mem::take(&mut follows_answer) {
            message.parts.retain(|part| !matches!(part, Part::ToolCallResponse { .. }));
        }
        if message.role == Role::Assistant
            && let Some(answer) = take(message)
        {
            let content = answer.as_str().map_or_else(|| answer.to_string(), String::from);
            message.parts.push(Part::Text { content: content.into() });
            follows_answer = true;
        }
        !message.parts.is_empty()
    });
}

/// Takes the call out of a reply whose only tool call is to one of `tools`.
pub(crate) fn from_tool_call(reply: &mut Message<'_>, tools: &[AnswerTool]) -> Option<Json> {
    let mut calls = reply.parts.iter().filter_map(|part| match part {
        Part::ToolCall { name, arguments, .. } => Some((name, arguments)),
        _ => None,
    });
    let (Some((name, arguments)), None) = (calls.next(), calls.next()) else { return None };
    let tool = tools.iter().find(|tool| tool.name.matches(name))?;
    let is_alone = arguments.as_object().is_some_and(|arguments| arguments.len() == 1);
    let answer = tool.arguments.iter().find_map(|key| arguments.get(key)).filter(|_| is_alone).unwrap_or(arguments);
    // Where arguments are hidden, the call says more than an empty reply.
    let answer = Some(answer.clone()).filter(|answer| !answer.is_null())?;
    reply.parts.retain(|part| !matches!(part, Part::ToolCall { .. }));
    Some(answer)
}
