//! Feedback, events and evaluations, read from the forms that senders use.
//!
//! Feedback JSON becomes an OTLP log record when it is received, so that all signals travel the same way.

mod axiom;
mod baggage;
mod evaluation;
mod json;
mod log;

pub use baggage::Baggage;
pub use evaluation::{SpanSignals, inherit_evaluator, read_span};
pub use json::{FeedbackError, MAX_JSON_BYTES, MAX_SIGNALS, feedback_request};
pub use log::{LogSignal, read_log};
use spanloom_model::text::bounded_name;
use spanloom_otlp::Attributes;

fn first_name(attributes: &Attributes<'_>, keys: &[&str]) -> String {
    attributes.first_text(keys).map(|text| bounded_name(&text)).unwrap_or_default()
}
