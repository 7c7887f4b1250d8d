//! The internal signals topic: feedback, events and evaluations that are yet to be joined.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Millis, Nanos, SpanId, Tenant, TraceId};

pub const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignalKind {
    #[default]
    Feedback,
    Event,
    Evaluation,
}

/// What an evaluation rests on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Evidence {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub criterion: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explanation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluator: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluator_version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rubric_version: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub evidence_refs: Vec<String>,
}

/// Empty text means "not said".
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Signal {
    pub version: u32,
    pub tenant: Tenant,
    /// When the input reached Kafka.
    pub ingested: Millis,
    /// The sender's ID for it, or else a hash of what was sent.
    pub id: String,
    pub time: Nanos,
    pub service: String,
    pub environment: String,
    pub release: String,
    pub kind: SignalKind,
    pub name: String,
    pub value: Value,
    pub comment: String,
    pub properties: Map<String, Value>,
    pub evidence: Evidence,
    pub response_id: String,
    pub trace_id: Option<TraceId>,
    pub span_id: Option<SpanId>,
    pub conversation_id: String,
    pub user_id: String,
    pub anonymous_id: String,
    pub session_id: String,
    pub agent_name: String,
    pub task_type: String,
    /// It takes back the earlier signal with its ID.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
}

/// With more digits, a number may not come back from a double as it was written. It is then more likely an ID.
const MAX_NUMBER_DIGITS: usize = 15;

impl Signal {
    /// A web form sends its numbers as text.
    pub fn read_number_in_text(&mut self) {
        let text = self.value.as_str().map(str::trim);
        let text = text.filter(|text| text.bytes().filter(u8::is_ascii_digit).count() <= MAX_NUMBER_DIGITS);
        let unsigned = text.map(|text| text.strip_prefix('+').unwrap_or(text));
        let Some(number) = unsigned.filter(|text| !text.contains(['e', 'E'])).and_then(|text| text.parse().ok()) else {
            return;
        };
        self.value = Value::Number(number);
        if self.kind == SignalKind::Evaluation {
            self.evidence.score = self.evidence.score.or(self.value.as_f64());
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_that_is_a_plain_number_becomes_one() {
        let read = |text: &str| {
            let mut signal = Signal { kind: SignalKind::Evaluation, value: text.into(), ..Signal::default() };
            signal.read_number_in_text();
            (signal.value, signal.evidence.score)
        };
        for (text, number) in [("-1", json!(-1)), (" +1 ", json!(1)), ("0.75", json!(0.75))] {
            assert_eq!(read(text), (number.clone(), number.as_f64()));
        }
        for text in ["007", "1e5", "1,5", "NaN", "5 stars", "", "4111111111111111"] {
            assert_eq!(read(text), (json!(text), None));
        }
    }
}
