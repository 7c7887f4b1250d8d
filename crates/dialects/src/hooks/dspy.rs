//! DSPy writes a question and an answer as named fields, between markers or XML tags, or as JSON.

use spanloom_model::message::{Exchange, Part, Role};

use crate::format::Pattern;
use crate::messages::answers::{self, AnswerTool};

const SYSTEM_OPENING: &str = "Your input fields are:";
const MARKER: [&str; 2] = ["[[ ## ", " ## ]]"];
/// What follows the fields of a question.
const REMINDERS: [&str; 3] = [
    "\n\nRespond with the corresponding output fields",
    "\n\nRespond with a JSON object in the following order",
    "\n\nOutput format (replace placeholders):",
];
/// Of several fields, one of these is what the person said.
const QUESTIONS: [&str; 7] = ["question", "query", "message", "user_message", "user_input", "user_request", "request"];
const THOUGHTS: [&str; 3] = ["reasoning", "rationale", "next_thought"];
/// The field in which an agent is told how many turns it has left.
const BUDGET: &str = "turn_budget";

/// A name and a value.
type Field<'t> = (&'t str, &'t str);

pub(super) fn strip(exchange: &mut Exchange<'_>) {
    let system = exchange.input.first().filter(|first| first.role == Role::System);
    // Any app may use XML tags or a tool called `submit`, so they are DSPy's only under its system prompt.
    let is_dspy = system.and_then(|system| system.texts().next()).is_some_and(|text| text.starts_with(SYSTEM_OPENING));
    for message in exchange.input.iter_mut().chain(&mut exchange.output).filter(|message| message.role != Role::System)
    {
        if let Some(Part::Text { content }) = message.parts.first()
            && let Some(parts) = read_fields(content, message.role, is_dspy)
        {
            message.parts.splice(..1, parts);
        }
    }
    if is_dspy {
        let submit = [AnswerTool { name: Pattern::new("submit".into()), arguments: vec!["answer".into()] }];
        for messages in [&mut exchange.input, &mut exchange.output] {
            answers::read(messages, |reply| answers::from_tool_call(reply, &submit));
        }
    }
}

fn read_fields(content: &str, role: Role, may_have_tags: bool) -> Option<Vec<Part<'static>>> {
    let has_markers = content.starts_with(MARKER[0]);
    if !has_markers && !may_have_tags {
        return None;
    }
    let text = REMINDERS.iter().find_map(|reminder| content.rsplit_once(reminder)).map_or(content, |(text, _)| text);
    let mut fields =
        if has_markers { between_markers(text) } else { between_tags(text) }.filter(|all| !all.is_empty())?;
    fields.retain(|(name, _)| *name != BUDGET);
    let mut parts = Vec::new();
    if role == Role::Assistant {
        // Alone, a `plan` may be what was asked for.
        let has_answer = fields.len() > 1;
        let thoughts = fields.extract_if(.., |(name, _)| THOUGHTS.contains(name) || (has_answer && *name == "plan"));
        parts.extend(thoughts.map(|(_, thought)| Part::Reasoning { content: thought.to_owned().into() }));
    } else if let Some(&question) = fields.iter().find(|(name, _)| QUESTIONS.contains(name)) {
        fields = vec![question];
    }
    let content = match fields[..] {
        [] => return Some(parts),
        [(_, value)] => value.to_owned(),
        _ => fields.iter().map(|(name, value)| format!("{name}: {value}")).collect::<Vec<_>>().join("\n"),
    };
    parts.push(Part::Text { content: content.into() });
    Some(parts)
}

fn between_markers(text: &str) -> Option<Vec<Field<'_>>> {
    let sections = text.split(MARKER[0]).skip(1).map(|section| section.split_once(MARKER[1]));
    let fields = sections.collect::<Option<Vec<_>>>()?.into_iter().map(|(name, value)| (name, value.trim()));
    Some(fields.filter(|(_, value)| !value.is_empty()).collect())
}

fn between_tags(text: &str) -> Option<Vec<Field<'_>>> {
    let mut fields = Vec::new();
    let mut rest = text.trim();
    while !rest.is_empty() {
        let (name, inside) = rest.strip_prefix('<')?.split_once('>')?;
        let (value, after) = inside.split_once(&format!("</{name}>"))?;
        fields.push((name, value.trim()));
        rest = after.trim_start();
    }
    Some(fields)
}
