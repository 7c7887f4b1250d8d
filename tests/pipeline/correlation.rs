//! Log records that name no trace, and that a dialect ties together.

use std::sync::Arc;

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_model::Nanos;
use spanloom_otlp::build::{LogBuilder, export_request};
use spanloom_resolver::ResolverSettings;
use spanloom_store::MemoryStore;

use crate::rig::{Rig, labeler_with_dialect, resolver};

const DIALECT: &str = "
name: cli
recognise: {services: cli}
facts: {user: account, correlation_id: turn}
events:
  - {name: asked, holds: user_message, text: words}
  - {name: called, holds: call, facts: {request_model: model, input_tokens: tokens}}
";

fn log(rig: &Rig, name: &str, attributes: Value) -> Vec<u8> {
    let log = LogBuilder::new(name, Nanos::from_millis(rig.now)).attributes(&attributes).build();
    export_request(&json!({"service.name": "cli"}), "app", &[log])
}

#[test]
fn a_slow_call_gets_its_question_and_a_late_one_joins_its_turn() {
    let store = Arc::new(MemoryStore::new(usize::MAX));
    let services = vec![labeler_with_dialect(DIALECT), resolver(&ResolverSettings::default(), store.clone())];
    let mut rig = Rig::of(services, store);
    let call = |turn: u8| json!({"turn": turn, "model": "gpt-4o", "tokens": 30});

    rig.send(&log(&rig, "asked", json!({"turn": 1, "account": "ada", "words": "Hi"})));
    rig.wait(Period::seconds(90));
    let first_call = log(&rig, "called", call(1));
    rig.pass(&first_call);
    rig.pass(&log(&rig, "called", call(1)));
    rig.pass(&log(&rig, "called", call(2)));
    // Delivered twice.
    rig.pass(&first_call);

    let [first, late, other] = &rig.records("response")[..] else { panic!("{:?}", rig.records("response")) };
    assert_eq!(first["messages"], json!([{"role": "user", "parts": [{"type": "text", "content": "Hi"}]}]));
    for field in ["trace_id", "user_id", "conversation_id"] {
        assert!(first[field].is_string() && first[field] == late[field] && first[field] != other[field], "{field}");
    }
}
