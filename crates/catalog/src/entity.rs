//! One entity, checked and ready to use.

use spanloom_dialects::MessageRule;
use spanloom_dialects::regexes::Regex;
use spanloom_model::facts::{Facts, Operation};
use spanloom_model::text::MAX_NAME_BYTES;
use spanloom_otlp::Span;

use crate::finding::{Finding, Mistakes};
use crate::format::{Definition, given};
use crate::highlights::Highlights;
use crate::messages;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntityType {
    Model,
    Tool,
    Agent,
    Guardrail,
    Embedding,
    Retriever,
    Evaluator,
    Workflow,
    Custom,
}

/// In the order of the variants.
pub const TYPES: [(&str, EntityType); 9] = [
    ("model", EntityType::Model),
    ("tool", EntityType::Tool),
    ("agent", EntityType::Agent),
    ("guardrail", EntityType::Guardrail),
    ("embedding", EntityType::Embedding),
    ("retriever", EntityType::Retriever),
    ("evaluator", EntityType::Evaluator),
    ("workflow", EntityType::Workflow),
    ("custom", EntityType::Custom),
];

#[derive(Clone, Debug)]
pub enum Test {
    Equals(String),
    Matches(Regex),
}

#[derive(Clone, Debug)]
pub struct Entity {
    pub(crate) definition: Definition,
    pub(crate) attribute: String,
    pub(crate) test: Test,
    pub(crate) highlights: Highlights,
    pub(crate) message_rule: Option<MessageRule>,
    entity_type: EntityType,
    line: u64,
}

impl Entity {
    pub(crate) fn new(definition: Definition, line: u64) -> Result<Self, Mistakes> {
        let mut mistakes = Mistakes::default();
        if mistakes.require("name", &definition.name).is_some_and(|name| name.len() > MAX_NAME_BYTES) {
            mistakes.add("name", format!("`name` is longer than {MAX_NAME_BYTES} bytes"));
        }
        let entity_type = entity_type(&definition, &mut mistakes);
        let attribute = mistakes.require("matchingAttributeName", &definition.matching_attribute_name);
        let attribute = attribute.map(|key| key.trim().to_owned());
        let test = test(&definition, &mut mistakes);
        let highlights = Highlights::new(&definition, &mut mistakes);
        let message_rule = definition.message_matching.as_ref().and_then(|rule| messages::compile(rule, &mut mistakes));
        match (entity_type, attribute, test) {
            (Some(entity_type), Some(attribute), Some(test)) if mistakes.0.is_empty() => {
                Ok(Self { definition, attribute, test, highlights, message_rule, entity_type, line })
            }
            _ => Err(mistakes),
        }
    }

    pub fn name(&self) -> &str {
        self.definition.name.as_deref().unwrap_or_default()
    }

    /// `model`, `tool`, `agent`, `guardrail`, `embedding`, `retriever`, `evaluator`, `workflow` or `custom`.
    pub fn type_name(&self) -> &str {
        TYPES[self.entity_type as usize].0
    }

    /// The rule in a few words, such as `app.component = "router"`.
    pub fn rule(&self) -> String {
        match &self.test {
            Test::Equals(value) => format!("{} = {value:?}", self.attribute),
            Test::Matches(pattern) => format!("{} ~ /{}/", self.attribute, pattern.source),
        }
    }

    /// A JSON object: the defaults of the entity's type, then the attributes that it names.
    pub fn highlights(&self, span: &Span<'_>, facts: Option<&Facts>) -> String {
        self.highlights.render(self.entity_type, span, facts)
    }

    /// Where its spans keep their messages.
    pub fn message_rule(&self) -> Option<&MessageRule> {
        self.message_rule.as_ref()
    }

    /// What its type says about a span that no dialect can read.
    pub fn operation(&self) -> Option<Operation> {
        Some(match self.entity_type {
            EntityType::Model => Operation::Chat,
            EntityType::Embedding => Operation::Embeddings,
            EntityType::Tool => Operation::ExecuteTool,
            EntityType::Agent => Operation::InvokeAgent,
            EntityType::Workflow => Operation::InvokeWorkflow,
            EntityType::Retriever => Operation::Retrieval,
            EntityType::Guardrail => Operation::Guardrail,
            EntityType::Evaluator => Operation::Evaluation,
            EntityType::Custom => return None,
        })
    }

    pub(crate) fn external_id(&self) -> Option<&str> {
        given(&self.definition.external_id)
    }

    pub(crate) fn finding(&self, message: String) -> Finding {
        Finding { line: Some(self.line), entity: Some(self.name().into()), message }
    }

    pub(crate) fn mention(&self) -> String {
        format!("{:?} on line {}", self.name(), self.line)
    }
}

fn entity_type(definition: &Definition, mistakes: &mut Mistakes) -> Option<EntityType> {
    let written = mistakes.require("entityType", &definition.entity_type)?;
    match mistakes.choose("entityType", written, &TYPES)? {
        // Arcane has no workflow type, and writes one this way.
        EntityType::Custom if given(&definition.custom_type) == Some("workflow") => Some(EntityType::Workflow),
        entity_type => Some(entity_type),
    }
}

fn test(definition: &Definition, mistakes: &mut Mistakes) -> Option<Test> {
    let written = mistakes.require("matchingPatternType", &definition.matching_pattern_type)?;
    let is_regex = mistakes.choose("matchingPatternType", written, &[("value", false), ("regex", true)])?;
    if !is_regex {
        return mistakes.require("matchingValue", &definition.matching_value).map(|value| Test::Equals(value.into()));
    }
    let source = mistakes.require("matchingPattern", &definition.matching_pattern)?;
    Regex::new(source).map(Test::Matches).map_err(|problem| mistakes.add("matchingPattern", problem)).ok()
}
