//! The fields of a record that metrics use, borrowed from its JSON.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;
use spanloom_model::record::SCHEMA;
use spanloom_model::text::non_empty;
use spanloom_model::version::check_version;
use spanloom_runner::Failure;

use crate::label::Label;
use crate::settings::OptionalLabels;
use crate::tables::Measure;

/// An `Option<Cow>` alone would always copy.
#[derive(Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

pub fn text<'a>(field: &'a Option<Text<'_>>) -> &'a str {
    field.as_ref().map_or("", |Text(text)| text)
}

/// Numbers stay raw, so that a bad one spoils only its own metric.
type Number<'a> = Option<&'a RawValue>;

fn number(field: Number<'_>) -> Option<f64> {
    field.map(|raw| raw.get().parse().unwrap_or(f64::NAN))
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct Entity<'a> {
    name: Option<Text<'a>>,
    #[serde(rename = "type")]
    entity_type: Option<Text<'a>>,
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub struct Record<'a> {
    #[serde(rename = "type")]
    pub record_type: Text<'a>,
    schema: Option<u32>,
    pub organization: Option<Text<'a>>,
    pub project: Option<Text<'a>>,
    service: Option<Text<'a>>,
    environment: Option<Text<'a>>,
    release: Option<Text<'a>>,
    pub conversation_id: Option<Text<'a>>,
    pub operation: Option<Text<'a>>,
    duration_ms: Number<'a>,
    error: Option<bool>,
    error_type: Option<Text<'a>>,
    pub resolved_by: Option<Text<'a>>,
    agent_name: Option<Text<'a>>,
    agent_id: Option<Text<'a>>,
    workflow_name: Option<Text<'a>>,
    workflow_version: Option<Text<'a>>,
    framework: Option<Text<'a>>,
    task_type: Option<Text<'a>>,
    capability: Option<Text<'a>>,
    step: Option<Text<'a>>,
    pub entity: Option<Entity<'a>>,
    name: Option<Text<'a>>,
    pub kind: Option<Text<'a>>,
    tool_name: Option<Text<'a>>,
    pub limits: Option<Vec<Text<'a>>>,
    provider: Option<Text<'a>>,
    model: Option<Text<'a>>,
    request_model: Option<Text<'a>>,
    input_tokens: Number<'a>,
    output_tokens: Number<'a>,
    cache_read_tokens: Number<'a>,
    cache_write_tokens: Number<'a>,
    reasoning_tokens: Number<'a>,
    cost_usd: Number<'a>,
    time_to_first_chunk_ms: Number<'a>,
    value: Option<&'a RawValue>,
    joined_by: Option<Text<'a>>,
    criterion: Option<Text<'a>>,
    score: Number<'a>,
    label: Option<Text<'a>>,
    evaluator: Option<Text<'a>>,
    evaluator_version: Option<Text<'a>>,
    pub into: Option<Text<'a>>,
    outcome: Option<Text<'a>>,
}

impl<'a> Record<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, Failure> {
        #[derive(Deserialize)]
        struct Versioned {
            schema: u32,
        }

        let json = simdutf8::basic::from_utf8(payload).map_err(|_| Failure::undecodable("the record is not UTF-8"))?;
        let parsed = serde_json::from_str::<Self>(json);
        let schema = match &parsed {
            Ok(record) => record.schema,
            // A later format may give a field another type.
            Err(_) => serde_json::from_str::<Versioned>(json).ok().map(|record| record.schema),
        };
        check_version("a record", schema.unwrap_or(SCHEMA), SCHEMA)?;
        // The parser's own message may quote the payload.
        parsed.map_err(|error| {
            let fault = if error.is_data() { "lacks `type` or has a field of the wrong type" } else { "is not JSON" };
            Failure::undecodable(format!("the record {fault} (line {}, column {})", error.line(), error.column()))
        })
    }

    fn failed(&self) -> bool {
        self.error == Some(true)
    }

    fn raw_value(&self) -> &str {
        self.value.map_or("", RawValue::get)
    }

    /// Thumbs and stars make a label. Other values may be free text, or amounts with no end.
    fn rating(&self) -> &str {
        let value = self.raw_value();
        let value = value.strip_suffix(".0").unwrap_or(value);
        let is_rating = matches!(value, "true" | "false") || matches!(value.parse::<i8>(), Ok(-10..=10));
        if is_rating { value } else { "" }
    }

    fn result(&self) -> &str {
        non_empty(text(&self.label)).unwrap_or(match self.raw_value() {
            "true" => "pass",
            "false" => "fail",
            _ => "",
        })
    }

    /// Empty when the record does not say, or the label is off.
    pub fn label(&self, label: Label, optional: OptionalLabels) -> &str {
        match label {
            Label::Environment => text(&self.environment),
            Label::Service => text(&self.service),
            Label::Release => text(&self.release),
            Label::Operation => text(&self.operation),
            Label::Provider => text(&self.provider),
            Label::RequestModel => non_empty(text(&self.request_model)).unwrap_or(text(&self.model)),
            Label::ResponseModel => text(&self.model),
            Label::Agent => text(&self.agent_name),
            Label::AgentId if optional.agent_id => text(&self.agent_id),
            Label::Capability if optional.capability => text(&self.capability),
            Label::Step if optional.step => text(&self.step),
            Label::Workflow => text(&self.workflow_name),
            Label::WorkflowVersion => non_empty(text(&self.workflow_version)).unwrap_or(text(&self.release)),
            Label::Framework => text(&self.framework),
            Label::Tool => text(&self.tool_name),
            Label::Entity => self.entity.as_ref().map_or("", |entity| text(&entity.name)),
            Label::EntityType => self.entity.as_ref().map_or("", |entity| text(&entity.entity_type)),
            Label::ErrorType if self.failed() => error_class(text(&self.error_type)),
            Label::TaskType => text(&self.task_type),
            Label::Outcome => text(&self.outcome),
            Label::SignalKind => text(&self.kind),
            Label::SignalName => text(&self.name),
            Label::SignalValue => self.rating(),
            Label::JoinedBy => text(&self.joined_by),
            Label::Criterion => non_empty(text(&self.criterion)).unwrap_or(text(&self.name)),
            Label::Result => self.result(),
            Label::Evaluator => text(&self.evaluator),
            Label::EvaluatorVersion => text(&self.evaluator_version),
            Label::ResolvedBy => text(&self.resolved_by),
            Label::AgentId | Label::Capability | Label::Step | Label::ErrorType => "",
            Label::Limit | Label::Overflowed | Label::Cap | Label::Metric => "",
        }
    }

    pub fn measure(&self, measure: Measure) -> Option<f64> {
        let has_usage = self.input_tokens.is_some() || self.output_tokens.is_some();
        match measure {
            Measure::One => Some(1.0),
            Measure::Failed => Some(f64::from(self.failed())),
            Measure::Seconds => number(self.duration_ms).map(|millis| millis / 1000.0),
            Measure::SecondsToFirstChunk => number(self.time_to_first_chunk_ms).map(|millis| millis / 1000.0),
            Measure::InputTokens => number(self.input_tokens),
            Measure::OutputTokens => number(self.output_tokens),
            Measure::CacheReadTokens => number(self.cache_read_tokens),
            Measure::CacheWriteTokens => number(self.cache_write_tokens),
            Measure::ReasoningTokens => number(self.reasoning_tokens),
            Measure::Cost => number(self.cost_usd),
            Measure::WithoutPrice => Some(f64::from(has_usage && self.cost_usd.is_none())),
            Measure::WithoutUsage => Some(f64::from(!has_usage && !self.failed())),
            Measure::Score => number(self.score).or_else(|| self.raw_value().parse().ok()),
        }
    }
}

/// Some senders put the exception's message where its class belongs, and a message must never be a label.
fn error_class(error_type: &str) -> &str {
    let class = error_type.strip_prefix("<class '").and_then(|rest| rest.strip_suffix("'>")).unwrap_or(error_type);
    let class = class.split_once(": ").map_or(class, |(class, _)| class);
    if class.is_empty() || class.contains(char::is_whitespace) { "_OTHER" } else { class }
}
