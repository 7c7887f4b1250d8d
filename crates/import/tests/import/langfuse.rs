use serde_json::{Value, json};

use crate::{PARENT, SPAN, TRACE, assert_has, attributes, item, items, read, text, with};

pub fn trace() -> Value {
    json!({
        "id": TRACE, "name": "support", "userId": "ada", "sessionId": "s1", "tags": ["beta"],
        "input": "\"Where is my parcel?\"", "metadata": json!({"plan": "free"}).to_string(),
    })
}

pub fn generation() -> Value {
    json!({
        "id": SPAN, "traceId": TRACE, "parentObservationId": PARENT, "type": "GENERATION", "name": "answer",
        "startTime": "2026-09-21T14:13:20.001Z", "endTime": "2026-09-21T14:13:21.000Z", "level": "DEFAULT",
        "model": "gpt-4o", "modelParameters": {}, "usageDetails": {"input": 10, "output": 2},
        "input": [{"role": "user", "content": "Hi"}], "output": "\"Hello\"",
        "metadata": {
            "step": 1, "resourceAttributes": {"service.name": "shop"},
            "scope": {"name": "langfuse-sdk", "version": "3.1.0", "attributes": {"public_key": "pk"}},
        },
    })
}

#[test]
fn an_observation_of_the_sdk_gets_the_sdks_attributes() {
    let failed = with(generation(), json!({"level": "ERROR", "statusMessage": "cut off"}));
    let span = item(with(trace(), json!({"observations": [failed]})));
    assert_has(
        &span,
        json!({
            "traceId": TRACE, "spanId": SPAN, "parentSpanId": PARENT, "name": "answer",
            "startTimeUnixNano": "1790000000001000000", "endTimeUnixNano": "1790000001000000000",
            "status": {"code": 2, "message": "cut off"},
        }),
    );
    assert_eq!(
        attributes(&span),
        json!({
            "langfuse.observation.type": text("generation"),
            "langfuse.observation.model.name": text("gpt-4o"),
            "langfuse.observation.usage_details": text(r#"{"input":10,"output":2}"#),
            "langfuse.observation.level": text("ERROR"),
            "langfuse.observation.status_message": text("cut off"),
            "langfuse.observation.metadata.step": {"intValue": "1"},
            "langfuse.observation.input": text(r#"[{"role":"user","content":"Hi"}]"#),
            "langfuse.observation.output": text("Hello"),
            "user.id": text("ada"),
            "session.id": text("s1"),
        })
    );
    assert_eq!(attributes(&span["resource"]), json!({"service.name": text("shop")}));
    assert_has(&span["scope"], json!({"name": "langfuse-sdk", "version": "3.1.0"}));
}

#[test]
fn a_span_of_another_library_gets_its_own_attributes_and_its_messages_back() {
    let nested = json!({"attributes": {"gen_ai.operation.name": "chat"}, "scope": {"name": "shop.chat"}});
    let flattened = json!({"attributes.gen_ai.operation.name": "chat", "scope.name": "shop.chat"});
    for metadata in [nested.to_string().into(), nested, flattened] {
        let span = item(with(generation(), json!({"metadata": metadata, "input": null})));
        assert_eq!(span["scope"]["name"], "shop.chat");
        let wanted = json!({"gen_ai.operation.name": text("chat"), "langfuse.observation.output": text("Hello")});
        assert_eq!(attributes(&span), wanted);
    }
}

#[test]
fn the_content_of_openinference_goes_back_to_its_own_attribute() {
    let metadata = json!({"attributes": {"output.mime_type": "text/plain"}, "resourceAttributes": {}, "scope": {}});
    let span = item(with(generation(), json!({"metadata": metadata, "input": null})));
    assert_eq!(attributes(&span), json!({"output.mime_type": text("text/plain"), "output.value": text("Hello")}));
}

#[test]
fn a_download_gives_each_observation_once_and_the_trace_to_its_root() {
    let root =
        json!({"id": PARENT, "traceId": TRACE, "type": "SPAN", "name": "run", "startTime": "2026-09-21T14:13:20Z"});
    let outline = with(generation(), json!({"input": null, "output": null, "metadata": "{}"}));
    let trace = with(trace(), json!({"observations": [outline, root]}));
    let [call, root] = items(json!({"trace": trace, "observations": [generation(), root]})).try_into().unwrap();
    assert_eq!(attributes(&call)["langfuse.observation.output"], text("Hello"));
    assert_eq!(root["endTimeUnixNano"], root["startTimeUnixNano"]);
    assert_has(
        &attributes(&root),
        json!({
            "langfuse.trace.name": text("support"),
            "langfuse.trace.input": text("Where is my parcel?"),
            "langfuse.trace.metadata.plan": text("free"),
            "langfuse.trace.tags": {"arrayValue": {"values": [text("beta")]}},
        }),
    );
}

#[test]
fn lists_of_observations_are_read_in_either_spelling() {
    let page = json!({"data": [with(generation(), json!({"userId": "ada"}))], "meta": {"page": 1}});
    let row = json!({
        "id": SPAN, "trace_id": TRACE, "parent_observation_id": "", "type": "GENERATION", "user_id": "ada",
        "start_time": "2026-09-21 14:13:20.001000", "provided_model_name": "gpt-4o",
        "usage_details": {"input": 10, "output": 2},
    });
    for span in [item(page), item(row)] {
        assert_eq!(span["startTimeUnixNano"], "1790000000001000000");
        assert_has(
            &attributes(&span),
            json!({
                "user.id": text("ada"),
                "langfuse.observation.model.name": text("gpt-4o"),
                "langfuse.observation.usage_details": text(r#"{"input":10,"output":2}"#),
            }),
        );
    }
}

#[test]
fn ids_of_the_older_sdks_keep_the_tree() {
    let older = |id: &str, parent: Option<&str>, unit: &str| {
        with(
            generation(),
            json!({
                "id": id, "traceId": "0af76519-16cd-43dd-8448-eb211c80319c", "parentObservationId": parent,
                "usageDetails": null, "usage": {"input": 3, "output": 4, "unit": unit}, "metadata": null,
            }),
        )
    };
    let [root, child] =
        items(json!([older("one", None, "TOKENS"), older("two", Some("one"), "IMAGES")])).try_into().unwrap();
    assert_has(&child, json!({"traceId": TRACE, "parentSpanId": root["spanId"]}));
    assert_ne!(child["spanId"], root["spanId"]);
    assert_eq!(attributes(&root)["langfuse.observation.usage_details"], text(r#"{"input":3,"output":4}"#));
    assert_has(
        &attributes(&child),
        json!({"langfuse.observation.id": text("two"), "langfuse.observation.usage_details": null}),
    );
}

#[test]
fn a_bad_observation_costs_no_other() {
    let read = read(json!({"observations": [with(generation(), json!({"startTime": "noon"})), generation()]}));
    assert_eq!(read.names(), ["answer"]);
    assert!(read.errors[0].contains("a Langfuse observation cannot be read: `startTime` is not a time"), "{read:?}");
}
