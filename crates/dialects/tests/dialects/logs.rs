use serde_json::{Value as Json, json};
use spanloom_model::Nanos;
use spanloom_otlp::build::LogBuilder;
use spanloom_otlp::{LogRecord, Resource, Scope};

use crate::{BUILT_IN, lines};

const DETAILS: &str = "gen_ai.client.inference.operation.details";

/// Input, output and whether it is a fragment.
fn read(name: &str, attributes: Json, body: Json) -> Option<(String, String, bool)> {
    let encoded = LogBuilder::new(name, Nanos(1)).attributes(&attributes).body(&body).build();
    let reading = BUILT_IN.log(&LogRecord::parse(&encoded).unwrap(), &Resource::default(), &Scope::default())?;
    assert!(reading.facts.call.is_some());
    Some((lines(&reading.exchange.input).concat(), lines(&reading.exchange.output).concat(), reading.fragment))
}

#[test]
fn an_event_for_one_message_is_a_fragment() {
    let calls = json!([{"id": "c", "function": {"name": "look"}}]);
    for (name, body, input, output) in [
        ("gen_ai.user.message", json!({"content": "Hi"}), "User: Hi", ""),
        ("gen_ai.user.message", json!(r#"{"content": "Hi"}"#), "User: Hi", ""),
        ("gen_ai.user.message", json!("Hi"), "User: Hi", ""),
        ("gen_ai.user.message", json!({"content": {"role": "model", "parts": [{"text": "Hi"}]}}), "Assistant: Hi", ""),
        ("gen_ai.user.message", json!({"content": "<elided>"}), "", ""),
        ("gen_ai.user.message", json!({}), "", ""),
        ("gen_ai.tool.message", json!({"id": "c", "content": "dry"}), "Tool: result(c \"dry\")", ""),
        ("gen_ai.choice", json!({"message": {"content": "Hello"}}), "", "Assistant: Hello"),
        ("gen_ai.choice", json!({"message": {}, "tool_calls": calls}), "", "Assistant: call(c look null)"),
        ("gen_ai.choice", json!({"message": {"tool_calls": calls}}), "", "Assistant: call(c look null)"),
    ] {
        assert_eq!(read(name, json!({}), body.clone()), Some((input.into(), output.into(), true)), "{body}");
    }
}

#[test]
fn a_details_event_is_whole_when_it_names_the_call() {
    let mut fields = json!({"gen_ai.input.messages": [{"role": "user", "content": "Hi"}]});
    assert_eq!(read(DETAILS, fields.clone(), json!({})), Some(("User: Hi".into(), String::new(), true)));
    fields["gen_ai.response.id"] = json!("r");
    let whole = Some(("User: Hi".into(), String::new(), false));
    assert_eq!(read(DETAILS, fields.clone(), json!({})), whole);
    assert_eq!(read(DETAILS, json!({}), fields), whole);
}

#[test]
fn signals_and_plain_logs_are_left_alone() {
    for name in ["gen_ai.evaluation.result", "introspection.feedback", "identify", ""] {
        assert_eq!(read(name, json!({"gen_ai.response.id": "r"}), json!("text")), None);
    }
}
