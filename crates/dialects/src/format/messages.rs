//! Where a dialect, or an entity of a catalog, keeps the messages of a call.

use schemars::JsonSchema;
use serde::Deserialize;

use super::words::Roles;
use super::{JsonPath, Key, Many, Source};
use crate::field::Field;
use crate::hooks::Shape;
use crate::messages::KeyPatterns;
use crate::regexes::Regex;

/// Where the messages are. For each side a list is tried first, then flat keys, then the rest.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Messages")]
pub struct MessageRule {
    /// The prompt in any form: plain text, a list of messages, or a provider's whole request.
    input: Many<Source>,
    /// The reply in any form: plain text, a message, or a provider's whole response.
    output: Many<Source>,
    /// A list of messages. Anything else there is reported as malformed.
    input_list: Many<Source>,
    /// The same for the reply, with one message for each choice.
    output_list: Many<Source>,
    /// The system prompt, where it is kept apart.
    system: Many<Source>,
    /// The reply's text, even if it is JSON.
    output_text: Many<Source>,
    output_reasoning: Many<Source>,
    /// A list of the tool calls that the reply asks for.
    output_tool_calls: Many<Source>,
    /// A list of events as JSON, each named by its `event.name`.
    event_list: Many<Source>,
    /// Numbered keys with the usual endings, such as `PREFIX3.role` and `PREFIX3.content`.
    pub(crate) flat: Many<FlatPrefixes>,
    /// Numbered keys of the prompt, in any other form.
    pub(crate) input_patterns: Option<KeyPatterns>,
    /// The same for the reply.
    pub(crate) output_patterns: Option<KeyPatterns>,
    /// The parts of each message in a list, where they do not have the usual names.
    pub(crate) fields: Option<MessageFields>,
    /// Built-in code for messages of a shape that this form cannot describe.
    pub(crate) shape: Option<Shape>,
    /// The dialect's words for who speaks, for `fields` and the numbered keys.
    pub(crate) roles: Roles,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "prefixes, such as {input: app.in., output: app.out.}")]
pub(crate) struct FlatPrefixes {
    /// What comes before the number of a message of the prompt.
    #[serde(default)]
    pub input: Option<Key>,
    /// The same for the reply.
    #[serde(default)]
    pub output: Option<Key>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct MessageFields {
    #[serde(default)]
    pub role: Option<JsonPath>,
    pub content: JsonPath,
    /// A list of the tool calls that the message asks for.
    #[serde(default)]
    pub tool_calls: Option<JsonPath>,
    /// The parts of each of those, where they do not have the usual names.
    #[serde(default)]
    pub tool_call: Option<ToolCallFields>,
    /// The ID of the tool call that the message answers.
    #[serde(default)]
    pub tool_call_id: Option<JsonPath>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ToolCallFields {
    #[serde(default)]
    pub id: Option<JsonPath>,
    pub name: JsonPath,
    #[serde(default)]
    pub arguments: Option<JsonPath>,
}

impl MessageRule {
    /// The rule `{input_list: INPUT, output_list: OUTPUT}`.
    pub fn of_lists(input: Option<&str>, output: Option<&str>) -> Self {
        let sources = |key: Option<&str>| Many(Vec::from_iter(key.map(|key| Source::attribute(Key(key.into())))));
        Self { input_list: sources(input), output_list: sources(output), ..Self::default() }
    }

    /// The rule `{input_patterns: INPUT, output_patterns: OUTPUT}`.
    pub fn of_patterns(input: KeyPatterns, output: KeyPatterns) -> Self {
        Self { input_patterns: Some(input), output_patterns: Some(output), ..Self::default() }
    }

    /// Whether it names no attribute at all.
    pub fn is_empty(&self) -> bool {
        self.sources().next().is_none() && self.flat.is_empty() && self.regexes().next().is_none()
    }

    /// The attributes that it names exactly.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.sources().filter_map(|(_, source)| source.key())
    }

    /// The regexes by which it names attributes.
    pub fn regexes(&self) -> impl Iterator<Item = &Regex> {
        self.input_patterns.iter().chain(&self.output_patterns).flat_map(KeyPatterns::regexes)
    }

    pub(crate) fn flat_prefixes(&self) -> impl Iterator<Item = &str> {
        self.flat.iter().flat_map(|prefixes| prefixes.input.iter().chain(&prefixes.output)).map(Key::as_str)
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = (Field, &Source)> {
        let lists = [
            (Field::Input, &self.input),
            (Field::Output, &self.output),
            (Field::InputList, &self.input_list),
            (Field::OutputList, &self.output_list),
            (Field::System, &self.system),
            (Field::OutputText, &self.output_text),
            (Field::OutputReasoning, &self.output_reasoning),
            (Field::OutputToolCalls, &self.output_tool_calls),
            (Field::EventList, &self.event_list),
        ];
        lists.into_iter().flat_map(|(field, sources)| sources.iter().map(move |source| (field, source)))
    }
}
