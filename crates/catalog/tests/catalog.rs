#![cfg(test)]

use serde_json::{Value, json};
use spanloom_catalog::{Catalog, Imported, Placement, TEMPLATE_NAMES};
use spanloom_dialects::{DialectSettings, Reader};
use spanloom_model::facts::{Call, Facts};
use spanloom_model::usage::Usage;
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::SpanBuilder;
use spanloom_otlp::{Resource, Scope, Span};

fn with_span<T>(attributes: Value, read: impl FnOnce(&Span<'_>) -> T) -> T {
    let builder = SpanBuilder::new(TraceId([1; 16]), SpanId([2; 8]), "span").times(Nanos(1_000_000), Nanos(3_500_000));
    read(&Span::parse(&builder.attributes(&attributes).build()).unwrap())
}

fn label(catalog: &Catalog, attributes: Value) -> Option<&str> {
    with_span(attributes, |span| catalog.label(span)).map(|entity| entity.name())
}

/// One line of YAML. An operand between slashes is a regex.
fn entity(name: &str, key: &str, operand: &str, more: &str) -> String {
    let test = match operand.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        Some(pattern) => format!("regex, matchingPattern: '{pattern}'"),
        None => format!("value, matchingValue: {operand}"),
    };
    format!(
        "- {{name: {name}, entityType: model, matchingAttributeName: {key}, matchingPatternType: {test}, {more}}}\n"
    )
}

fn catalog(rules: &[(&str, &str, &str)]) -> Catalog {
    Catalog::parse(&rules.iter().map(|(name, key, operand)| entity(name, key, operand, "")).collect::<String>())
        .unwrap()
}

fn errors(yaml: &str) -> Vec<String> {
    Catalog::parse(yaml).unwrap_err().iter().map(ToString::to_string).collect()
}

fn messages(rule: &str, mut attributes: Value) -> Value {
    attributes["a"] = "b".into();
    let catalog = Catalog::parse(&entity("House", "a", "b", &format!("messageMatching: {rule}"))).unwrap();
    let reader = Reader::new(&DialectSettings::default(), &[]).unwrap();
    with_span(attributes, |span| {
        json!(
            reader
                .span(span, &Resource::default(), &Scope::default())
                .messages(catalog.label(span).unwrap().message_rule())
                .exchange
        )
    })
}

fn text(role: &str, content: &str) -> Value {
    json!({"role": role, "parts": [{"type": "text", "content": content}]})
}

#[test]
fn the_first_rule_wins_across_attributes_and_kinds() {
    let catalog = catalog(&[("one", "a", "/^x/"), ("two", "b", "y"), ("three", "a", "xy"), ("four", "a", "/y/")]);
    assert_eq!(label(&catalog, json!({"b": "y", "a": "xy"})), Some("one"));
    assert_eq!(label(&catalog, json!({"a": "zy", "b": "y"})), Some("two"));
    assert_eq!(label(&catalog, json!({"a": "zyz"})), Some("four"));
    assert_eq!(label(&catalog, json!({"a": "X", "b": "Y", "c": "y"})), None);
}

#[test]
fn values_are_compared_as_they_were_written() {
    let values = ["007", "1.10", "no", "true", "200", "'[\"a\",1]'"];
    let catalog = catalog(&values.map(|value| (value, "a", value)));
    for catalog in [&catalog, &Catalog::parse(&catalog.to_yaml().unwrap()).unwrap()] {
        let sent = [json!("007"), json!("1.10"), json!("no"), json!(true), json!(200), json!(["a", 1])];
        for (written, sent) in values.iter().zip(sent) {
            assert_eq!(label(catalog, json!({"a": sent})), Some(written.trim_matches('\'')));
        }
        assert_eq!(label(catalog, json!({"a": 7})), None);
    }
}

#[test]
fn a_thousand_rules_keep_their_order() {
    let operand = |number: usize| match number % 3 {
        0 => format!("model-{number}"),
        1 => format!(r"/^model-{number}\b/"),
        _ => format!(r"/-{number}(?!\d)(?<=^model-{number})/"),
    };
    let yaml: String = (0..1_000).map(|number| entity(&format!("e{number}"), "a", &operand(number), "")).collect();
    let catalog = Catalog::parse(&yaml).unwrap();
    for number in (0..1_000).step_by(37) {
        assert_eq!(label(&catalog, json!({"a": format!("model-{number}")})), Some(&*format!("e{number}")));
    }
}

#[test]
fn every_error_names_its_line_and_entity() {
    let yaml = "version: '1.0'
entities:
  - name: Router
    entityType: routr
    matchingAttributeName: a
    matchingPatternType: regex
    matchingPattern: (open
  - name: Guard
    entityType: guardrail
    matchingAttributeName: a
    matchingPatternType: value
    matchingValeu: b
";
    let found = errors(yaml);
    assert!(found[0].starts_with(r#"line 4: entity "Router": "routr" in `entityType` is not one of model, tool"#));
    assert_eq!(
        found[1..],
        [
            r#"line 7: entity "Router": cannot run the regex /(open/: unclosed group"#,
            r#"line 8: entity "Guard": `matchingValue` is missing"#,
            r#"line 12: entity "Guard": the field "matchingValeu" is ignored: did you mean `matchingValue`?"#,
        ]
    );
    assert!(errors(&yaml.replace("(open", "[a-z]"))[0].starts_with(r#"line 7: entity "Router": "#));
    assert!(errors("version: '2.0'\nrules: []")[0].contains("version 2.0"));
    assert!(errors("")[0].contains("expected a list"));
    assert!(errors("entities:\n  - name: [")[0].starts_with("line 2"));
}

#[test]
fn hidden_rules_are_told_from_live_ones() {
    let is_hidden = |first, second| !catalog(&[("one", "a", first), ("two", "a", second)]).warnings().is_empty();
    let hidden = [
        ("x", "x"),
        ("/^gpt/", "gpt-4"),
        ("/a(?=b)/", "/a(?=b)/"),
        ("/.*/", r"/\S+x/"),
        ("/^.*$/", "/x/"),
        ("/gpt/", "/gpt-4/"),
        ("/^gpt-.*$/", r"/^gpt-(4|5)\w*/"),
        ("/^(a|b|c)$/", "/^(a|b)$/"),
    ];
    let live = [
        ("x", "y"),
        ("gpt-4", "/^gpt/"),
        ("/^gpt/", "/gpt-4/"),
        ("/gpt$/", "/^gpt/"),
        ("/gpt(?!-)/", "/^gpt/"),
        ("/^a$/", "/^(a|b)$/"),
        ("/^a$/", "/^a+$/"),
    ];
    hidden.into_iter().for_each(|(first, second)| assert!(is_hidden(first, second), "{first} hides {second}"));
    live.into_iter().for_each(|(first, second)| assert!(!is_hidden(first, second), "{first} leaves {second}"));
}

#[test]
fn templates_are_clean_and_cover_each_convention() {
    for template in TEMPLATE_NAMES.map(|name| Catalog::template(name).unwrap()).iter().chain([&Catalog::templates()]) {
        assert_eq!(template.warnings(), []);
    }
    let templates = Catalog::templates();
    let cases = [
        ("gen_ai.operation.name", "chat", "model"),
        ("gen_ai.operation.name", "invoke_workflow", "workflow"),
        ("gen_ai.operation.name", "memory_add", "custom"),
        ("openinference.span.kind", "GUARDRAIL", "guardrail"),
        ("traceloop.span.kind", "tool", "tool"),
        ("ai.operationId", "ai.streamText.doStream", "model"),
        ("langfuse.observation.type", "evaluator", "evaluator"),
        ("mlflow.spanType", "\"TOOL\"", "tool"),
        ("db.system", "Pinecone", "retriever"),
    ];
    for (key, value, entity_type) in cases {
        assert_eq!(with_span(json!({key: value}), |span| templates.label(span)).unwrap().type_name(), entity_type);
        assert!(!templates.is_content_key(key));
    }
    assert_eq!(label(&templates, json!({"db.system": "postgresql"})), None);
}

#[test]
fn highlights_are_typed_and_bounded() {
    let named = "entityHighlights: [{title: Queue, key: q, valueType: number}, {key: hit, valueType: boolean}, \
        {title: Doc, key: doc, valueType: object}, {title: Long, key: long}, {title: Absent, key: none}, \
        {title: model, key: gen_ai.request.model, valueType: string}]";
    let catalog = Catalog::parse(&entity("House", "a", "b", named)).unwrap();
    let attributes = json!({"a": "b", "q": " 7", "hit": "True", "doc": "{\"n\":1}", "long": "é".repeat(999), "gen_ai.request.model": 5});
    let usage = Usage { input: Some(3), ..Usage::default() };
    let facts = Facts { call: Some(Call { request_model: "m".into(), usage, ..Call::default() }), ..Facts::default() };
    let highlights = with_span(attributes, |span| catalog.label(span).unwrap().highlights(span, Some(&facts)));
    let expected = json!({
        "Queue": 7, "hit": true, "Doc": {"n": 1}, "Long": "é".repeat(512) + "…", "model": "5",
        "latency_ms": 2.5, "error": false, "input_tokens": 3,
    });
    assert_eq!(highlights, expected.to_string());
}

#[test]
fn an_import_updates_in_place_and_adds_where_it_is_told() {
    let parse = |entities: &[(&str, &str)]| {
        Catalog::parse(&entities.iter().map(|(name, more)| entity(name, "a", name, more)).collect::<String>()).unwrap()
    };
    let mut catalog = parse(&[("plain", ""), ("old", "externalId: x")]);
    let imported =
        catalog.import(&parse(&[("p", ""), ("new", "externalId: x"), ("q", ""), ("plain", "")]), Placement::First);
    assert_eq!(imported, Ok(Imported { added: 2, updated: 1, unchanged: 1 }));
    catalog.import(&parse(&[("r", "")]), Placement::Last).unwrap();
    assert_eq!(
        catalog.entities().iter().map(|entity| entity.name()).collect::<Vec<_>>(),
        ["p", "q", "plain", "new", "r"]
    );
    assert_eq!(label(&catalog, json!({"a": "new"})), Some("new"));
}

#[test]
fn canonical_rules_read_house_keys_and_leave_the_rest_to_the_dialects() {
    let rule = |input: &str| {
        format!(
            "{{type: canonical, canonicalMessageMatchingConfiguration: {{inputAttributeKey: {input}, outputAttributeKey: out}}}}"
        )
    };
    let sent = json!([text("user", "hi")]).to_string();
    let exchange = messages(&rule("in"), json!({"in": sent, "out": [{"role": "assistant", "content": "hello"}]}));
    assert_eq!(
        [&exchange["input"], &exchange["output"]],
        [&json!([text("user", "hi")]), &json!([text("assistant", "hello")])]
    );
    assert_eq!(
        messages(&rule("in"), json!({"in": format!("{},{{\"ro", sent.trim_end_matches(']'))}))["truncated"],
        true
    );
    assert_eq!(messages(&rule("in"), json!({}))["input"], json!([]));
    let mixed = messages(&rule("in"), json!({"gen_ai.input.messages": sent, "out": "hello"}));
    assert_eq!(
        [&mixed["input"], &mixed["output"]],
        [&json!([text("user", "hi")]), &json!([text("assistant", "hello")])]
    );
}

#[test]
fn flat_rules_leave_a_dialects_own_keys_to_it() {
    let rule =
        r"{type: flat, flatMessageMatchingConfiguration: {flatInputMessageMatchingKeys: {contentPattern: content$}}}";
    let keys = json!({
        "openinference.span.kind": "LLM",
        "llm.input_messages.0.message.role": "system", "llm.input_messages.0.message.content": "Be brief",
    });
    assert_eq!(messages(rule, keys)["input"], json!([text("system", "Be brief")]));
}

#[test]
fn flat_rules_group_by_number_and_keep_every_tool_call() {
    let rule = r"{type: flat, flatMessageMatchingConfiguration: {
      flatInputMessageMatchingKeys: {rolePattern: '^in_(\d+)_who$', contentPattern: '^in_(\d+)_text', namePattern: '',
        toolMessageCallIdPattern: '^in_(\d+)_call$'},
      flatOutputMessageMatchingKeys: {contentPattern: '^out\.\d+\.text$', toolCallIdPattern: '^out\..*\.id$',
        toolCallFunctionNamePattern: '^out\..*\.name$', toolCallFunctionArgumentPattern: '^out\..*\.args$'}}}";
    let exchange = messages(
        rule,
        json!({
            "in_10_who": "ai", "in_10_text": "second", "in_9_who": "customer", "in_9_text_10": "b", "in_9_text_2": "a",
            "in_4000000000_who": "function", "in_4000000000_text": "sunny", "in_4000000000_call": "c0",
            "out.0.calls.1.name": "g", "out.0.calls.0.name": "f", "out.0.calls.0.id": "c1", "out.0.calls.0.args": "{\"n\":1}",
        }),
    );
    let result = json!({"role": "tool", "parts": [{"type": "tool_call_response", "id": "c0", "response": "sunny"}]});
    assert_eq!(exchange["input"], json!([text("user", "a\n\nb"), text("assistant", "second"), result]));
    let calls = json!([{"type": "tool_call", "id": "c1", "name": "f", "arguments": {"n": 1}}, {"type": "tool_call", "name": "g"}]);
    assert_eq!(exchange["output"], json!([{"role": "assistant", "parts": calls}]));
    let catalog = Catalog::parse(&entity("House", "a", "b", &format!("messageMatching: {rule}"))).unwrap();
    assert!(catalog.is_content_key("in_3_text") && !catalog.is_content_key("in_text"));
}
