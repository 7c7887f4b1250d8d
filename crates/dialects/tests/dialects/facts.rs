use serde_json::json;
use spanloom_dialects::{DialectSettings, Reader};
use spanloom_model::facts::Operation;
use spanloom_model::{Nanos, SpanId};
use spanloom_otlp::{Attribute, Attributes, Resource, Scope, Span, Value};

use crate::{BUILT_IN, call, chat, read, read_with, span, tokens};

#[test]
fn plain_spans_have_no_facts_whatever_they_are_called() {
    for (name, attributes) in [
        ("GET /healthz", json!({"http.request.method": "GET"})),
        ("workflow build", json!({"agent.name": "filebeat", "tool.name": "make"})),
        ("chat", json!({"metadata": r#"{"user_id":"u"}"#, "user.id": "None"})),
    ] {
        assert_eq!(read_with(&DialectSettings::default(), "app", &span(name, attributes)), None, "{name}");
    }
}

#[test]
fn context_alone_is_no_activity() {
    let facts = read("app", &span("POST", json!({"user.id": 42, "session.id": "s", "gen_ai.agent.name": "a"})));
    assert_eq!(facts.operation(), Operation::None);
    assert_eq!([facts.context.user, facts.context.session, facts.context.conversation], ["42", "s", ""]);
}

#[test]
fn operations_are_stated_or_told_from_the_rest() {
    for (name, attributes, wanted) in [
        ("x", json!({"gen_ai.operation.name": "text_completion"}), Operation::TextCompletion),
        ("x", json!({"gen_ai.operation.name": "retrieval"}), Operation::Retrieval),
        ("x", json!({"gen_ai.operation.name": "create_agent"}), Operation::CreateAgent),
        ("x", json!({"gen_ai.operation.name": "plan"}), Operation::Other),
        ("workflow trip", json!({"gen_ai.framework": "own"}), Operation::InvokeWorkflow),
        ("ask", json!({"gen_ai.request.model": "gpt-4o"}), Operation::Chat),
        ("ask", json!({"gen_ai.request.model": "text-embedding-3-small"}), Operation::Embeddings),
        ("run", json!({"gen_ai.tool.name": "look"}), Operation::ExecuteTool),
        ("chat completion stream", json!({"langfuse.observation.type": "generation"}), Operation::Chat),
        ("chat gpt-4o stream", json!({"gen_ai.usage.input_tokens": 1, "user.id": "u"}), Operation::None),
    ] {
        assert_eq!(read("app", &span(name, attributes.clone())).operation(), wanted, "{attributes}");
    }
}

#[test]
fn agents_tools_and_workflows_may_be_named_by_their_span() {
    let named = |name, operation| {
        read("app", &span(name, json!({"gen_ai.operation.name": operation, "gen_ai.request.model": "m"})))
    };
    assert_eq!(named("invoke_agent planner", "invoke_agent").context.agent_name, "planner");
    assert_eq!(named("invoke_agent m", "invoke_agent").context.agent_name, "");
    assert_eq!(named("execute_tool look", "execute_tool").tool_name, "look");
    assert_eq!(named("workflow trip", "invoke_workflow").context.workflow, "trip");
}

#[test]
fn an_agent_with_totals_is_a_summary_and_one_without_is_no_call() {
    let agent = span("a", json!({"gen_ai.operation.name": "invoke_agent", "gen_ai.request.model": "m"}));
    assert_eq!(read("app", &agent).call, None);
    assert!(call(&agent.attributes(&json!({"gen_ai.usage.input_tokens": 9}))).summary);
    assert!(!call(&chat(json!({}))).summary);
}

#[test]
fn counts_may_be_text_and_nonsense_is_unknown() {
    let input = |count| call(&chat(json!({"gen_ai.usage.input_tokens": count}))).usage.input;
    assert_eq!([json!(" 12 "), json!(12.0), json!("1.2e1")].map(input), [Some(12); 3]);
    assert_eq!([json!(-1), json!("NaN"), json!(i64::MAX), json!(true)].map(input), [None; 4]);
}

#[test]
fn the_zeros_of_a_cut_or_failed_call_are_no_usage() {
    let zeros = chat(json!({"gen_ai.usage.input_tokens": 0, "gen_ai.usage.output_tokens": 0}));
    assert!(!call(&zeros).usage.is_known());
    assert!(!call(&zeros.failed("busy")).usage.is_known());
}

#[test]
fn a_part_above_its_total_is_added() {
    let counted = |input, output| {
        tokens(&call(&chat(json!({
            "gen_ai.usage.input_tokens": input, "gen_ai.usage.output_tokens": output,
            "gen_ai.usage.cache_read.input_tokens": 60, "gen_ai.usage.cache_write.input_tokens": 40,
            "gen_ai.usage.reasoning.output_tokens": 20,
        }))))
    };
    assert_eq!(counted(100, 20), [100, 20, 60, 40, 20]);
    assert_eq!(counted(5, 3), [105, 23, 60, 40, 20]);
}

#[test]
fn providers_get_their_standard_names() {
    for (written, wanted) in [
        ("OpenAI", "openai"),
        ("openai.responses", "openai"),
        ("az.ai.inference", "azure.ai.inference"),
        ("google.vertex.chat", "gcp.vertex_ai"),
        ("gcp.vertex_ai", "gcp.vertex_ai"),
        ("groq.chat", "groq"),
        ("strands-agents", ""),
    ] {
        assert_eq!(call(&chat(json!({"gen_ai.system": written}))).provider, wanted);
    }
}

#[test]
fn ids_are_found_in_json_but_not_in_an_apps_own_reply() {
    let buried = call(&chat(json!({
        "input.value": r#"{"input":"say \"previous_response_id\":\"no\"","previous_response_id":"resp_1"}"#,
        "output.value": r#"{"id":"resp_2","object":"response","output":[{"id":"cut"#,
    })));
    assert_eq!([buried.previous_response_id, buried.response_id], ["resp_1", "resp_2"]);
    assert_eq!(call(&chat(json!({"output.value": r#"{"id":1,"model":"Fiesta"}"#}))).response_id, "");
}

#[test]
fn invented_conversation_ids_are_set_aside() {
    let uuid = "01a29735-cc1b-72d9-bc8d-e08ac565dbb5";
    for (scope, id, minted) in [
        ("app", "intro_conv_1", true),
        ("app", "resp_1", true),
        ("app", &"ab".repeat(16), true),
        ("pydantic-ai", uuid, true),
        ("app", uuid, false),
        ("pydantic-ai", "thread-1", false),
    ] {
        let context = read(scope, &chat(json!({"gen_ai.conversation.id": id}))).context;
        assert_eq!([context.conversation, context.minted_conversation], if minted { ["", id] } else { [id, ""] });
    }
    let settings = DialectSettings { minted_id_patterns: vec!["run-*-*x".into()], ..DialectSettings::default() };
    let is_minted = |id| {
        read_with(&settings, "app", &chat(json!({"gen_ai.conversation.id": id})))
            .unwrap()
            .context
            .conversation
            .is_empty()
    };
    assert_eq!(["run-1-2x", "run-1x", "resp_1"].map(is_minted), [true, false, false]);
}

#[test]
fn a_session_is_the_conversation_by_library_or_by_setting() {
    let spans = [
        json!({"session.id": "s", "gen_ai.operation.name": "chat"}),
        json!({"session.id": "s", "ai.operationId": "ai.toolCall"}),
        json!({"session.id": "s", "openinference.span.kind": "LLM"}),
        json!({"ai.telemetry.metadata.sessionId": "s"}),
        json!({"ai.telemetry.metadata.sessionId": "s", "gen_ai.conversation.id": "c"}),
    ];
    for (rule, wanted) in
        [(None, ["", "", "s", "s", "c"]), (Some(true), ["s", "s", "s", "s", "c"]), (Some(false), ["", "", "", "", "c"])]
    {
        let settings = DialectSettings { session_is_conversation: rule, ..DialectSettings::default() };
        let contexts =
            spans.clone().map(|attributes| read_with(&settings, "app", &span("x", attributes)).unwrap().context);
        assert!(contexts.iter().all(|context| context.session == "s"));
        assert_eq!(contexts.map(|context| context.conversation), wanted);
    }
}

#[test]
fn the_users_own_attributes_win() {
    let settings = DialectSettings {
        user_attributes: vec!["shop.customer".into()],
        conversation_attributes: vec!["session.id".into()],
        gen_ai_task_id: true,
        ..DialectSettings::default()
    };
    let span = span("x", json!({"shop.customer": "own", "user.id": "u", "session.id": "s", "gen_ai.task.id": "t"}));
    let context = read_with(&settings, "app", &span).unwrap().context;
    assert_eq!([context.user, context.session, context.conversation, context.task], ["own", "s", "s", "t"]);
    assert_eq!(read("app", &span).context.task, "");

    let blank = DialectSettings { task_attributes: vec![String::new()], ..DialectSettings::default() };
    assert!(Reader::new(&blank, &[]).unwrap_err().contains("task_attributes"));
}

#[test]
fn the_resource_speaks_only_through_the_root() {
    let resource = Resource { attributes: Attributes(vec![Attribute { key: "user.id", value: Value::Text("u") }]) };
    let user = |encoded: Vec<u8>| {
        BUILT_IN.span(&Span::parse(&encoded).unwrap(), &resource, &Scope::default()).facts().unwrap().context.user
    };
    assert_eq!(user(span("root", json!({})).build()), "u");
    assert_eq!(user(chat(json!({"user.id": "own"})).build()), "own");
    assert_eq!(user(chat(json!({})).parent(SpanId([9; 8])).build()), "");
}

#[test]
fn limit_events_are_kept_by_name() {
    let names = ["agent.budget.exhausted", "agent.loop.started", "gen_ai.rate_limit.reached", "agent.max_steps"];
    let span = names.iter().fold(span("x", json!({})), |span, name| span.event(name, Nanos(1), &json!({})));
    assert_eq!(read("app", &span).limits, ["agent.budget.exhausted", "agent.max_steps"]);
}

#[test]
fn waits_are_asked_for_only_where_they_may_pay() {
    let waits = |scope, attributes| read(scope, &chat(attributes)).call.unwrap().content_in_logs;
    assert!(waits("opentelemetry.instrumentation.openai_v2", json!({})));
    assert!(waits("app", json!({"gen_ai.system": "openai"})));
    assert!(!waits("opentelemetry.instrumentation.openai_v2", json!({"gen_ai.prompt.0.content": "Hi"})));
    assert!(!waits("app", json!({})));
    assert!(read("app", &chat(json!({"identity.user.id": "u"}))).parents_may_be_dropped);
    assert!(!read("app", &chat(json!({"identity.user_id": "u"}))).parents_may_be_dropped);
}

#[test]
fn long_ids_are_bounded_and_stay_apart() {
    let user = |end| read("app", &span("x", json!({"user.id": format!("{}{end}", "é".repeat(9000))}))).context.user;
    assert!(user(1).len() <= 512);
    assert_ne!(user(1), user(2));
}

#[test]
fn searches_are_counted_from_the_items_of_a_reply() {
    let item = |id: &str, action: &str| json!({"type": "web_search_call", "id": id, "action": {"type": action}});
    let items = json!([item("a", "search"), item("b", "open_page"), item("c", "search"), item("c", "search"),
        {"type": "file_search_call", "id": "d"}, {"type": "text", "text": item("e", "search").to_string()}]);
    let searches = |kind: &str, output: serde_json::Value| {
        let attributes =
            json!({"openinference.span.kind": kind, "llm.token_count.prompt": 9, "output.value": output.to_string()});
        let usage = read("app", &span("x", attributes)).call.unwrap().usage;
        [usage.web_searches, usage.storage_searches]
    };
    let of_langchain = json!({"generations": [[{"message": {"kwargs": {"content": items}}}]]});
    for output in [items.clone(), json!({"object": "response", "output": items}), of_langchain] {
        assert_eq!(searches("LLM", output), [Some(2), Some(1)]);
    }
    assert_eq!(searches("AGENT", items), [None, None]);
}

#[test]
fn a_tier_is_read_from_the_names_of_counts_and_a_cost_from_its_parts() {
    let attributes = json!({
        "langfuse.observation.type": "generation",
        "langfuse.observation.usage_details": r#"{"input": 0, "output": 0, "input_flex": 60, "output_flex": 4}"#,
        "langfuse.observation.cost_details": r#"{"input": 0.25, "output": 0.5}"#,
    });
    let call = read("langfuse-sdk", &span("x", attributes)).call.unwrap();
    assert_eq!((call.service_tier.as_str(), call.reported_cost), ("flex", Some(0.75)));
}
