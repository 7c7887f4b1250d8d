//! smolagents retells its tool rounds as text, and joins neighbouring messages of one role into one.

use serde_json::Value as Json;
use spanloom_model::message::{Exchange, Message, Part, Role};

use super::printed_calls;
use crate::messages::answers;
use crate::python;

const TASK: &str = "New task:\n";
const CALLS: &str = "Calling tools:\n";
const RESULT_OPENINGS: [&str; 2] = ["Observation:\n", "Call id: "];
/// The tool that stands for the code in the same message.
const INTERPRETER: &str = "python_interpreter";

pub(super) fn strip(exchange: &mut Exchange<'_>) {
    let first_question = exchange.input.iter().find(|message| message.role == Role::User);
    if !first_question.and_then(|message| message.texts().next()).is_some_and(|text| text.starts_with(TASK)) {
        return;
    }
    let mut prompt: Vec<Message<'_>> = Vec::new();
    for message in std::mem::take(&mut exchange.input) {
        match &message.parts[..] {
            [Part::Text { content }] if message.role != Role::System => add_retold(message.role, content, &mut prompt),
            _ => prompt.push(message),
        }
    }
    exchange.input = prompt;
    for messages in [&mut exchange.input, &mut exchange.output] {
        answers::read(messages, |reply| reply.texts().find_map(answer_in_code));
    }
}

fn add_retold(role: Role, text: &str, prompt: &mut Vec<Message<'_>>) {
    if let Some((said, calls)) = text.rsplit_once(CALLS)
        && let mut calls = printed_calls::parse(calls)
        && !calls.is_empty()
    {
        if !said.trim().is_empty() {
            prompt.push(Message::text(Role::Assistant, said.trim().to_owned()));
        }
        calls.retain(|call| !matches!(call, Part::ToolCall { name, .. } if name == INTERPRETER));
        match prompt.last_mut().filter(|last| last.role == Role::Assistant) {
            Some(last) => last.parts.append(&mut calls),
            None => prompt.push(Message { role: Role::Assistant, parts: calls }),
        }
    } else if role == Role::User && RESULT_OPENINGS.iter().any(|opening| text.starts_with(opening)) {
        let (result, task) = text.split_at(text.find(&format!("\n{TASK}")).unwrap_or(text.len()));
        let response = result.strip_prefix(RESULT_OPENINGS[0]).unwrap_or(result).into();
        prompt.push(Message { role: Role::Tool, parts: vec![Part::ToolCallResponse { id: None, response }] });
        prompt.extend((!task.is_empty()).then(|| Message::text(Role::User, task.trim_start().to_owned())));
    } else {
        prompt.push(Message::text(role, text.to_owned()));
    }
}

/// An agent that writes code answers with `final_answer(…)`. Only a literal there tells what the user was told.
fn answer_in_code(code: &str) -> Option<Json> {
    let (_, arguments) = code.rsplit_once("final_answer(")?;
    let (answer, rest) = python::leading_value(arguments.strip_prefix("answer=").unwrap_or(arguments))?;
    ((answer.is_string() || answer.is_number()) && rest.trim_start().starts_with(')')).then_some(answer)
}
