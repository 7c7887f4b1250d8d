//! What each library's file adds to its table, and old versions that the recorded corpus lacks.

use serde_json::json;
use spanloom_model::Nanos;
use spanloom_model::facts::Operation;

use crate::{call, chat, read, span, tokens, transcript};

const GREETING: [&str; 3] = ["User: Hi", "=>", "Assistant: Hello"];

#[test]
fn langfuse() {
    let generation = span(
        "answer",
        json!({
            "langfuse.observation.type": "generation", "langfuse.observation.model.name": "gpt-4o",
            "user.id": "u", "session.id": "s",
            "langfuse.observation.usage_details": r#"{"input":70,"input_cache_read":30,"output":5,"output_reasoning":2,"total":107}"#,
            "langfuse.observation.input": r#"{"args":[],"kwargs":{"messages":[{"role":"user","content":"Hi"}]}}"#,
            "langfuse.observation.output": "\"Hello\"",
        }),
    );
    let facts = read("langfuse-sdk", &generation);
    assert_eq!([facts.context.user, facts.context.conversation], ["u", "s"]);
    assert_eq!(tokens(&facts.call.unwrap()), [100, 7, 30, 0, 2]);
    assert_eq!(transcript(&generation), GREETING);

    let streamed = call(&generation.clone().attributes(&json!({
        "langfuse.observation.metadata.object": "\"response\"", "langfuse.observation.metadata.id": "\"resp_2\"",
        "langfuse.observation.metadata.previous_response_id": "\"resp_1\"",
    })));
    assert_eq!([streamed.previous_response_id, streamed.response_id], ["resp_1", "resp_2"]);

    let openai = r#"{"prompt_tokens":100,"completion_tokens":7,"prompt_tokens_details":{"cached_tokens":30}}"#;
    assert_eq!(
        tokens(&call(&generation.attributes(&json!({"langfuse.observation.usage_details": openai})))),
        [100, 7, 30, 0, 0]
    );
    assert_eq!(
        read("langfuse-sdk", &span("planner", json!({"langfuse.observation.type": "agent"}))).context.agent_name,
        "planner"
    );
}

#[test]
fn mlflow() {
    let model = span(
        "Completions",
        json!({
            "mlflow.spanType": "\"CHAT_MODEL\"", "mlflow.llm.model": "\"gpt-4o\"", "session.id": "\"s\"", "user.id": "null",
            "mlflow.chat.tokenUsage": r#"{"input_tokens": 10, "output_tokens": 2, "cache_read_input_tokens": 4}"#,
            "mlflow.spanInputs": r#"{"model": "gpt-4o", "messages": [{"role": "user", "content": "Hi"}]}"#,
            "mlflow.spanOutputs": r#"{"id": "r1", "choices": [{"message": {"role": "assistant", "content": "Hello"}}]}"#,
        }),
    );
    let facts = read("mlflow.tracing.provider", &model);
    assert_eq!([facts.context.user, facts.context.conversation], ["", "s"]);
    let call = facts.call.unwrap();
    assert_eq!((call.model(), call.response_id.as_str(), tokens(&call)), ("gpt-4o", "r1", [10, 2, 4, 0, 0]));
    assert_eq!(transcript(&model), GREETING);
    assert_eq!(read("mlflow", &span("look", json!({"mlflow.spanType": "\"TOOL\""}))).tool_name, "look");
}

#[test]
fn langsmith() {
    let run = |kind, operation| span("run", json!({"langsmith.span.kind": kind, "gen_ai.operation.name": operation}));
    assert_eq!(read("langsmith", &run("prompt", "chat")).call, None);
    assert_eq!(read("langsmith", &run("retriever", "embeddings")).operation(), Operation::Retrieval);

    let message = |class, content| json!({"lc": 1, "type": "constructor", "id": ["langchain", class], "kwargs": {"content": content}});
    let model = run("llm", "chat").attributes(&json!({
        "langsmith.metadata.thread_id": "t", "langsmith.trace.session_id": "project",
        "gen_ai.usage.input_tokens": 10, "gen_ai.usage.input_token_details": "{'audio': 0, 'cache_read': 4}",
        "gen_ai.prompt": json!({"messages": [[message("HumanMessage", "Hi")]]}).to_string(),
        "gen_ai.completion": json!({"generations": [[{"text": "Hello", "message": message("AIMessage", "Hello")}]]}).to_string(),
    }));
    let facts = read("langsmith", &model);
    assert_eq!([facts.context.conversation, facts.context.session], ["t", ""]);
    assert_eq!(tokens(&facts.call.unwrap()), [10, 0, 4, 0, 0]);
    assert_eq!(transcript(&model), GREETING);
}

#[test]
fn litellm() {
    let request = span(
        "litellm_request",
        json!({
            "gen_ai.operation.name": "acompletion", "llm.request.type": "acompletion", "gen_ai.system": "bedrock",
            "metadata.user_api_key_end_user_id": "u", "llm.user": "",
        }),
    );
    let facts = read("litellm", &request);
    assert_eq!((facts.operation(), facts.context.user.as_str()), (Operation::Chat, "u"));
    assert_eq!(facts.call.unwrap().provider, "aws.bedrock");
}

#[test]
fn google_adk() {
    let call_llm = span(
        "call_llm",
        json!({
            "gen_ai.system": "gcp.vertex.agent", "gen_ai.request.model": "gemini-2.5-flash", "gcp.vertex.agent.session_id": "s",
            "gcp.vertex.agent.llm_request":
                r#"{"config":{"system_instruction":"Be brief"},"contents":[{"parts":[{"text":"Hi"}],"role":"user"}]}"#,
            "gcp.vertex.agent.llm_response": json!({
                "content": {"parts": [{"text": "Hello"}], "role": "model"},
                "usage_metadata": {"prompt_token_count": 10, "candidates_token_count": 5, "thoughts_token_count": 3},
            }).to_string(),
        }),
    );
    let facts = read("gcp.vertex.agent", &call_llm);
    assert_eq!((facts.operation(), facts.context.conversation.as_str()), (Operation::GenerateContent, "s"));
    assert_eq!(tokens(&facts.call.unwrap()), [10, 8, 0, 0, 3]);
    assert_eq!(transcript(&call_llm), ["System: Be brief", "User: Hi", "=>", "Assistant: Hello"]);

    let tool = json!({"gen_ai.operation.name": "execute_tool", "gcp.vertex.agent.llm_request": "{}"});
    assert_eq!(read("gcp.vertex.agent", &span("execute_tool look", tool)).call, None);
    assert_eq!(read("gcp.vertex.agent", &span("agent_run [planner]", json!({}))).context.agent_name, "planner");
}

#[test]
fn strands() {
    let own = json!({"gen_ai.event.start_time": "now", "gen_ai.usage.input_tokens": 9, "gen_ai.server.time_to_first_token": 250});
    let model = chat(own.clone())
        .event("gen_ai.user.message", Nanos(1), &json!({"content": r#"[{"text": "Hi"}]"#}))
        .event(
            "gen_ai.assistant.message",
            Nanos(2),
            &json!({"content": r#"[{"toolUse": {"toolUseId": "c", "name": "look", "input": {}}}]"#}),
        )
        .event(
            "gen_ai.tool.message",
            Nanos(3),
            &json!({"content": r#"[{"toolResult": {"toolUseId": "c", "content": [{"text": "dry"}]}}]"#}),
        )
        .event("gen_ai.choice", Nanos(4), &json!({"finish_reason": "end_turn", "message": r#"[{"text": "Hello"}]"#}));
    assert_eq!(
        transcript(&model),
        ["User: Hi", "Assistant: call(c look {})", "Tool: result(c \"dry\")", "=>", "Assistant: Hello"]
    );
    assert_eq!(call(&model).time_to_first_chunk_seconds, Some(0.25));

    let agent = span("invoke_agent a", own).attributes(&json!({"gen_ai.operation.name": "invoke_agent"}));
    assert_eq!(read("strands.telemetry.tracer", &agent).call, None);

    let details = "gen_ai.client.inference.operation.details";
    let messages = |role, text| json!([{"role": role, "parts": [{"type": "text", "content": text}]}]).to_string();
    let latest = chat(json!({}))
        .event(details, Nanos(1), &json!({"gen_ai.input.messages": messages("user", "Hi")}))
        .event(details, Nanos(2), &json!({"gen_ai.output.messages": messages("assistant", "Hello")}));
    assert_eq!(transcript(&latest), GREETING);
}

#[test]
fn logfire() {
    let request =
        json!({"request_data": r#"{"messages":[{"role":"user","content":"Hi"}],"model":"gpt-4o","stream":true}"#});
    let opening = span("Chat Completion with {request_data[model]!r}", request.clone());
    assert_eq!(read("logfire.openai", &opening).call, None);
    assert!(read("logfire.openai", &opening.attributes(&json!({"logfire.level_num": 17}))).call.is_some());

    for response in [
        r#"{"message":{"role":"assistant","content":"Hello"},"usage":{"prompt_tokens":3,"completion_tokens":1}}"#,
        r#"{"combined_chunk_content":"Hello","usage":{"input_tokens":3,"output_tokens":1}}"#,
    ] {
        let closing = span("streaming response from {request_data[model]!r}", request.clone())
            .attributes(&json!({"response_data": response}));
        let call = read("logfire.openai", &closing).call.unwrap();
        assert_eq!((call.model(), tokens(&call)), ("gpt-4o", [3, 1, 0, 0, 0]));
        assert_eq!(transcript(&closing), GREETING);
    }
}

#[test]
fn early_pydantic_ai() {
    let events = json!([
        {"role": "user", "content": "Hi", "event.name": "gen_ai.user.message"},
        {"index": 0, "message": {"role": "assistant", "content": "Hello"}, "event.name": "gen_ai.choice"},
    ]);
    assert_eq!(transcript(&chat(json!({"model_request_parameters": "{}", "events": events.to_string()}))), GREETING);
    let facts = read("pydantic-ai", &span("agent run", json!({"agent_name": "planner", "all_messages_events": "[]"})));
    assert_eq!((facts.operation(), facts.context.agent_name.as_str()), (Operation::InvokeAgent, "planner"));
}

#[test]
fn vercel_4_with_anthropic() {
    let generate = span(
        "ai.generateText.doGenerate",
        json!({
            "ai.operationId": "ai.generateText.doGenerate", "ai.model.provider": "anthropic.messages",
            "ai.usage.promptTokens": 50, "ai.usage.completionTokens": 2, "ai.result.text": "Hello",
            "ai.prompt.messages": r#"[{"role":"user","content":[{"type":"text","text":"Hi"}]}]"#,
            "ai.response.providerMetadata": r#"{"anthropic":{"cacheCreationInputTokens":10,"cacheReadInputTokens":20}}"#,
        }),
    );
    assert_eq!(tokens(&call(&generate)), [80, 2, 20, 10, 0]);
    assert_eq!(transcript(&generate), GREETING);
    assert!(call(&span("ai.embed", json!({"ai.operationId": "ai.embed", "ai.usage.tokens": 4}))).summary);
}

#[test]
fn early_openlit_and_workflows_keep_content_in_events() {
    let workflow = span("workflow trip", json!({"gen_ai.workflow.description": "Plans trips"}))
        .event("gen_ai.content.prompt", Nanos(1), &json!({"gen_ai.prompt": "Hi"}))
        .event("gen_ai.content.completion", Nanos(2), &json!({"gen_ai.completion": "Hello"}));
    let facts = read("app", &workflow);
    assert_eq!([facts.context.workflow, facts.workflow_description], ["trip", "Plans trips"]);
    assert_eq!(transcript(&workflow), GREETING);
}

#[test]
fn a_library_that_speaks_two_dialects_keeps_its_context() {
    let both =
        chat(json!({"llm.request.type": "chat", "gen_ai.workflow.name": "trip", "traceloop.workflow.name": "other"}));
    assert_eq!(read("app", &both).context.workflow, "trip");
}
