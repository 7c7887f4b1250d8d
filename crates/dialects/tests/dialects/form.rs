//! What a dialect file can say.

use std::sync::Arc;

use serde_json::{Value as Json, json};
use spanloom_dialects::{BUILT_IN_FILES, Dialect, DialectSettings, Reader};
use spanloom_model::Nanos;
use spanloom_model::facts::{Facts, Operation};
use spanloom_otlp::build::{LogBuilder, SpanBuilder};
use spanloom_otlp::{Attribute, Attributes, LogRecord, Resource, Scope, Span, Value};

use crate::{chat, lines, span, tokens};

fn reader_of(files: &[String]) -> Reader {
    let dialects =
        files.iter().map(|yaml| Arc::new(Dialect::parse(yaml).unwrap_or_else(|mistake| panic!("{mistake}"))));
    Reader::new(&DialectSettings::default(), &Vec::from_iter(dialects)).unwrap()
}

/// `yaml` is a file less its name.
fn reader(yaml: &str) -> Reader {
    reader_of(&[format!("name: house\n{yaml}")])
}

fn facts_in(scope: &str, reader: &Reader, span: &SpanBuilder) -> Facts {
    let encoded = span.clone().build();
    let facts =
        reader.span(&Span::parse(&encoded).unwrap(), &Resource::default(), &Scope { name: scope, version: "" }).facts();
    facts.unwrap_or_default()
}

fn facts(reader: &Reader, span: &SpanBuilder) -> Facts {
    facts_in("app", reader, span)
}

fn transcript(reader: &Reader, span: &SpanBuilder) -> String {
    let encoded = span.clone().build();
    let exchange =
        reader.span(&Span::parse(&encoded).unwrap(), &Resource::default(), &Scope::default()).messages(None).exchange;
    format!("{} => {}", lines(&exchange.input).join(" | "), lines(&exchange.output).join(" | "))
}

#[test]
fn every_kind_of_source_gives_its_value() {
    let span = span(
        "llm/big/2",
        json!({"h.plain": "a", "h.json": r#"{"x": [{"y": "b"}]}"#, "h.map": {"x": 7}, "h.none": "None"}),
    )
    .event("chunk", Nanos(1), &json!({"id": "first"}))
    .event("chunk", Nanos(2), &json!({"id": "last", "more": r#"{"id": "c"}"#}))
    .event("chunk", Nanos(3), &json!({}));
    let cases = [
        ("h.plain", "a"),
        ("[h.absent, h.none, h.plain]", "a"),
        ("[{attribute: h.json, path: 'x[0].y'}, h.plain]", "b"),
        ("[h.plain, {attribute: h.json, path: 'x[0].y'}]", "a"),
        ("[{attribute: h.plain, fallback: true}, {value: 007}]", "007"),
        ("{attribute: h.map, path: [y, x]}", "7"),
        ("{attribute: h.json, path: x}", ""),
        ("{event: chunk, attribute: id}", "last"),
        ("{event: 'ch*', attribute: more, path: id}", "c"),
        ("{span_name: 'llm/(*)/*'}", "big"),
        ("{span_name: 'tool/(*)'}", ""),
        ("{attribute: h.plain, when: {operation: chat}}", ""),
        ("{attribute: h.plain, when: {operation: none}}", "a"),
        ("{attribute: h.plain, when: {knows: provider}}", "a"),
    ];
    for (sources, expected) in cases {
        let reader = reader(&format!("recognise: {{scopes: app}}\nfacts:\n  provider: h.plain\n  task: {sources}"));
        assert_eq!(facts(&reader, &span).context.task, expected, "{sources}");
    }
}

#[test]
fn a_dialect_reads_only_the_spans_that_have_its_signs() {
    let span = span("work", json!({"model": "m", "component": "llm-2"})).event("h.done", Nanos(1), &json!({}));
    let cases = [
        ("", true),
        ("recognise: {scopes: 'ap*'}", true),
        ("recognise: {scopes: ap}", false),
        ("recognize: {span_names: '*ork'}", true),
        ("recognise: {attributes: component}", true),
        ("recognise: {attributes: other}", false),
        ("recognise: {attributes: other, any_key: true}", true),
        ("recognise: {values: {component: [cache, 'llm-*']}}", true),
        ("recognise: {values: {component: llm}}", false),
        ("recognise: {scopes: other}\nevents: [{name: h.done, holds: choice}]", false),
        ("recognise: {services: other}", false),
        ("recognise: {every_span: true}", false),
    ];
    for (signs, is_call) in cases {
        let reader = reader(&format!("facts: {{request_model: model}}\n{signs}"));
        assert_eq!(facts(&reader, &span).call.is_some(), is_call, "{signs}");
    }
    let everywhere = reader("recognise: {every_span: true}\nfacts: {user: {span_name: 'w(*)'}}");
    assert_eq!(facts(&everywhere, &span).context.user, "ork");
}

#[test]
fn conditions_hold_or_do_not() {
    let span = span("ask", json!({"n": 17, "flag": true, "word": "\"yes\"", "empty": "", "h.provider": "Bedrock"}));
    let cases = [
        ("{}", true),
        ("{scope: app, span_name: [tell, 'a*']}", true),
        ("{scope: app, span_name: tell}", false),
        ("{has: [absent, n]}", true),
        ("{has: empty}", false),
        ("{equals: {n: 17, flag: true, word: yes}}", true),
        ("{equals: {n: 17, flag: false}}", false),
        ("{knows: provider, provider: 'aws.*'}", true),
        ("{knows: user}", false),
        ("{alone: true, operation: none, stated: false}", true),
        ("{any: [{has: absent}, {has: n}]}", true),
        ("{not: [{has: absent}, {has: n}]}", false),
    ];
    for (condition, holds) in cases {
        let reader =
            reader(&format!("facts: {{provider: h.provider}}\nrules: [{{when: {condition}, operation: guardrail}}]"));
        assert_eq!(facts(&reader, &span).operation() == Operation::Guardrail, holds, "{condition}");
    }
}

#[test]
fn totals_get_their_parts_once() {
    let anthropic = r#"{"input_tokens": 100, "cache_read_input_tokens": 40, "output_tokens": 9}"#;
    let span = chat(json!({"h.in": 100, "h.cached": 40, "h.out": 9, "h.thought": 3, "h.usage": anthropic}));
    let counts =
        "facts: {input_tokens: h.in, cache_read_tokens: h.cached, output_tokens: h.out, reasoning_tokens: h.thought}";
    let cases = [
        (counts, "{}", [100, 9, 40, 0, 3]),
        (counts, "{input_includes_cache: false}", [140, 9, 40, 0, 3]),
        (counts, "{output_includes_reasoning: false}", [100, 12, 40, 0, 3]),
        (counts, "{input_includes_cache: false, when: {provider: anthropic}}", [100, 9, 40, 0, 3]),
        ("facts: {usage_object: h.usage}", "{}", [100, 9, 40, 0, 0]),
        ("facts: {usage_object: h.usage}", "{input_includes_cache: false}", [140, 9, 40, 0, 0]),
        ("facts: {provider_usage: h.usage}", "{}", [140, 9, 40, 0, 0]),
        ("facts: {provider_usage: h.usage}", "{input_includes_cache: false}", [140, 9, 40, 0, 0]),
    ];
    for (sources, usage, expected) in cases {
        let reader = reader(&format!("{sources}\nusage: {usage}"));
        assert_eq!(tokens(&facts(&reader, &span).call.unwrap()), expected, "{sources} {usage}");
    }
}

#[test]
fn messages_are_found_in_every_form() {
    let own_fields = json!([
        {"by": "Caller", "body": {"text": "Hi"}},
        {"by": "bot", "calls": [{"id": "c", "name": "look"}]},
        {"answers": "c", "body": {"text": "dry"}},
    ]);
    let cases: [(&str, Json, &str); 8] = [
        (
            "{input: h.io, fields: {content: t, tool_calls: c, tool_call: {id: i, name: fn, arguments: params}}}",
            json!({"h.io": r#"[{"c": [{"i": 1, "fn": "look", "params": {"q": 2}}]}]"#}),
            r#"Assistant: call(1 look {"q":2}) => "#,
        ),
        (
            "{system: {attribute: h.io, path: s}}",
            json!({"h.io": r#"{"s": "Be \"brief\""}"#}),
            r#"System: Be "brief" => "#,
        ),
        (
            "{input: h.q, output: h.a, system: h.s}",
            json!({"h.q": "Hi", "h.a": "Hello", "h.s": "Be brief"}),
            "System: Be brief | User: Hi => Assistant: Hello",
        ),
        (
            "{input: {attribute: h.io, path: sent}, output_text: {attribute: h.io, path: got}}",
            json!({"h.io": r#"{"sent": [{"role": "user", "content": "Hi"}], "got": "\"Hello\"\n"}"#}),
            "User: Hi => Assistant: \"Hello\"\n",
        ),
        ("{input: {attribute: h.io, path: q}}", json!({"h.io": r#"{"q": "Hi"}"#}), "User: Hi => "),
        (
            "{input_list: h.q, fields: {role: by, content: body.text, tool_calls: calls, tool_call_id: answers}, roles: {caller: user}}",
            json!({"h.q": own_fields}),
            "User: Hi | Assistant: call(c look null) | Tool: result(c \"dry\") => ",
        ),
        (
            "{flat: {input: h.in., output: h.out.}, roles: {clerk: assistant}}",
            json!({"h.in.0.role": "clerk", "h.in.0.content": "Yes?", "h.in.1.content": "Hi", "h.out.0.content": "Hello"}),
            "Assistant: Yes? | User: Hi => Assistant: Hello",
        ),
        (
            r"{input_patterns: {role: '^q(\d+)_who$', content: '^q(\d+)_text$'}, roles: {clerk: assistant}}",
            json!({"q10_text": "Hi", "q9_who": "clerk", "q9_text": "Yes?"}),
            "Assistant: Yes? | User: Hi => ",
        ),
    ];
    for (rule, attributes, expected) in cases {
        let reader = reader(&format!("recognise: {{span_names: ask}}\nmessages: {rule}"));
        assert_eq!(transcript(&reader, &span("ask", attributes.clone())), expected, "{rule}");
        let is_kept = |key: &&String| !reader.is_content_key(key);
        assert_eq!(attributes.as_object().unwrap().keys().find(is_kept), None, "{rule}");
    }
}

#[test]
fn events_give_messages_on_spans_and_calls_in_log_records() {
    let reader = reader(
        "events:
  - {name: asked, holds: user_message, text: words}
  - {name: answered, holds: output, from: {attribute: payload, path: reply}}
  - name: '*'
    when: {has: llm}
    holds: call
    operation: embeddings
    facts: {request_model: llm, input_tokens: {body: usage.in}}",
    );
    let span = span("x", json!({})).event("asked", Nanos(1), &json!({"words": r#"{"role": "no message"}"#})).event(
        "answered",
        Nanos(2),
        &json!({"payload": r#"{"reply": "Hello"}"#}),
    );
    assert_eq!(transcript(&reader, &span), r#"User: {"role": "no message"} => Assistant: Hello"#);

    let read = |attributes: Json| {
        let encoded =
            LogBuilder::new("", Nanos(1)).attributes(&attributes).body(&json!(r#"{"usage": {"in": 4}}"#)).build();
        let reading = reader.log(&LogRecord::parse(&encoded).unwrap(), &Resource::default(), &Scope::default())?;
        let call = reading.facts.call.as_ref().unwrap();
        Some((reading.facts.operation(), call.request_model.clone(), call.usage.input, reading.fragment))
    };
    assert_eq!(read(json!({"llm": "m"})), Some((Operation::Embeddings, "m".into(), Some(4), false)));
    assert_eq!(read(json!({"other": "m"})), None);
}

#[test]
fn content_keys_fail_closed() {
    let reader = reader(
        "recognise: {scopes: elsewhere}
facts: {user: {attribute: h.request, path: user}, input_tokens: {attribute: h.usage, path: in}, task: h.task, provider_usage: h.raw}
events: [{name: h.asked, holds: input}]
content: 'h.doc.*'
content_by_last_word: 'h.*'
not_content: [h.usage, h.kind.input, h.doc.1]",
    );
    for key in ["h.request", "h.raw", "h.asked", "h.doc.1", "h.tool.result"] {
        assert!(reader.is_content_key(key), "{key}");
    }
    for key in ["h.usage", "h.task", "h.kind.input"] {
        assert!(!reader.is_content_key(key), "{key}");
    }
}

#[test]
fn signs_limit_log_records_too_and_open_the_resource() {
    let reader = reader(
        "recognise: {services: cli}\nfacts: {user: who, request_model: model}\nevents: [{name: asked, holds: call}]",
    );
    let attributes = json!({"event.name": "asked", "model": "m"});
    let log = LogBuilder::new("event src/main.rs:12", Nanos(1)).attributes(&attributes).build();
    let span = span("x", attributes).build();
    for (service, user) in [("cli", Some("ada")), ("cars", None)] {
        let attributes =
            [("service.name", service), ("who", "ada")].map(|(key, text)| Attribute { key, value: Value::Text(text) });
        let resource = Resource { attributes: Attributes(attributes.into()) };
        let of_log =
            reader.log(&LogRecord::parse(&log).unwrap(), &resource, &Scope::default()).map(|reading| reading.facts);
        let of_span = reader.span(&Span::parse(&span).unwrap(), &resource, &Scope::default()).facts();
        for facts in [of_log, of_span] {
            assert_eq!(facts.as_ref().map(|facts| facts.context.user.as_str()), user);
            // With no tokens and no stated operation, it is still a call of its own.
            assert!(facts.is_none_or(|facts| !facts.call.unwrap().summary));
        }
    }
}

#[test]
fn an_attribute_with_no_values_listed_holds_the_names_of_operations() {
    let facts = facts(&reader("operation: {attributes: h.kind}"), &span("x", json!({"h.kind": "Retrieval"})));
    assert_eq!(facts.operation(), Operation::Retrieval);
}

#[test]
fn a_users_dialect_wins_and_may_replace_a_built_in_one() {
    let both = chat(json!({"gen_ai.request.model": "alias", "h.model": "real", "gen_ai.system": "OAI.v2"}));
    let call = facts(&reader("facts: {request_model: h.model}\nproviders: {openai: oai}"), &both).call.unwrap();
    assert_eq!([call.request_model, call.provider], ["real", "openai"]);

    let replaced = reader_of(&["name: mlflow\nfacts: {task: mlflow.spanType}".into()]);
    let facts = facts(&replaced, &span("x", json!({"mlflow.spanType": "TOOL"})));
    assert_eq!((facts.operation(), facts.context.task.as_str()), (Operation::None, "TOOL"));
    assert!(replaced.is_content_key("mlflow.spanInputs"));
}

#[test]
fn there_is_no_limit_to_the_number_of_dialects() {
    let file = |number| {
        format!(
            "name: d{number}\nrecognise: {{scopes: s{number}, attributes: all}}\nfacts: {{task: {{value: t{number}}}}}"
        )
    };
    let reader = reader_of(&Vec::from_iter((0..300).map(file)));
    assert_eq!(facts_in("s299", &reader, &span("x", json!({}))).context.task, "t299");
    assert_eq!(facts_in("s299", &reader, &span("x", json!({"all": 1}))).context.task, "t0");
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let cases = [
        ("fact:\n  user: a", 2, "unknown field `fact`"),
        ("facts:\n  user: a\n  model: b", 4, "request_model"),
        ("facts:\n  user: a\n  user: b", 4, "duplicate"),
        ("facts:\n  user:\n    - a\n    - {attribute: b, paht: c}", 5, "unknown field `paht`"),
        ("facts:\n  user:\n    attribute: a\n    path: b[*]", 5, "is not a path"),
        ("facts:\n  task: a\n  user: {path: b}", 4, "need an `attribute`"),
        ("facts:\n  user: {attribute: a, value: b}", 3, "exactly one of"),
        ("facts:\n  user: {span_name: 'run *'}", 3, "(*)"),
        ("facts:\n  user: 'app.*.user'", 3, "only an exact name"),
        ("operation:\n  attributes: kind\n  values:\n    a: chat\n    b: llm", 6, "execute_tool"),
        ("rules:\n  - operation: chat\n    when:\n      equals: {version: 1.10}", 5, "in quotes"),
        ("messages:\n  input_patterns:\n    content: '(a'", 4, "cannot run the regex"),
        ("events:\n  - name: a\n    holds: question", 4, "user_message"),
        ("events:\n  - name: a\n    holds: call\n    when: {knows: user}", 3, "before it is read"),
        ("operation:\n  values: {a: chat}", 3, "needs the `attributes`"),
        ("operation:\n  attributes: k\n  values: {'LL*': chat}", 3, "values are exact"),
        ("rules:\n  - operation: chat\n  - when: {has: a, operation: chat}", 4, "sets nothing"),
        ("facts:\n  user: a, b", 3, "in brackets"),
        ("facts:\n  user: {attribute: a, path: b[0]}", 3, "needs quotes"),
        ("messages:\n  input: {span_name: 'ask (*)'}", 3, "span's name"),
        ("events:\n  - {name: a, holds: choice, messages: {output: b}}", 3, "only for a `call`"),
        ("hooks: [rm]", 2, "langfuse_usage"),
        ("facts: {user: a}\nnew_thing: 1\nversion: 2", 4, "upgrade Spanloom"),
    ];
    for (yaml, line, words) in cases {
        let mistake = Dialect::parse(&format!("name: house\n{yaml}")).unwrap_err();
        assert!(mistake.line == Some(line) && mistake.message.contains(words), "{yaml}\n{mistake}");
    }
    let unreachable = Dialect::parse("name: a\nfacts: {user: {value: b}}").unwrap_err();
    assert!(unreachable.message.contains("no span can be in this dialect"));
}

#[test]
fn each_built_in_file_has_its_name_and_shared_code_names_no_library() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    assert_eq!(std::fs::read_dir(folder.join("libraries")).unwrap().count(), BUILT_IN_FILES.len());
    let mut libraries = vec!["langchain", "dspy", "smolagents"];
    for (name, yaml) in BUILT_IN_FILES {
        assert_eq!(Dialect::parse(yaml).unwrap().name(), *name);
        let is_library = !["common", "otel", "mcp", "baggage", "prompts"].contains(name);
        libraries.extend(is_library.then(|| name.trim_end_matches("_ai")));
    }
    let files = ["src", "src/format", "src/messages"]
        .into_iter()
        .flat_map(|path| std::fs::read_dir(folder.join(path)).unwrap());
    for path in files.map(|entry| entry.unwrap().path()).filter(|path| path.is_file() && !path.ends_with("built_in.rs"))
    {
        let code = std::fs::read_to_string(&path).unwrap().to_lowercase();
        assert_eq!(libraries.iter().find(|name| code.contains(**name)), None, "{}", path.display());
    }
}
