//! The modes of frameworks that no recording shows.

use serde_json::{Value as Json, json};
use spanloom_model::Nanos;
use spanloom_model::facts::Operation;
use spanloom_otlp::build::LogBuilder;
use spanloom_otlp::{LogRecord, Resource, Scope};

use crate::{BUILT_IN, call, chat, lines, read, span, tokens, transcript};

#[test]
fn reranking_images_and_speech_are_calls_of_their_own_kinds() {
    let named = |operation: &str| json!({"gen_ai.operation.name": operation});
    let cases: [(Json, Operation); 9] = [
        (json!({"openinference.span.kind": "RERANKER"}), Operation::Rerank),
        (json!({"llm.request.type": "rerank"}), Operation::Rerank),
        (json!({"litellm.call_type": "arerank", "gen_ai.operation.name": "chat"}), Operation::Rerank),
        (named("image"), Operation::ImageGeneration),
        (
            json!({"gen_ai.operation.name": "generate_content", "gen_ai.output.type": "image"}),
            Operation::ImageGeneration,
        ),
        (json!({"openinference.span.kind": "LLM", "llm.model_name": "dall-e-3"}), Operation::ImageGeneration),
        (named("ai.generateSpeech"), Operation::TextToSpeech),
        (named("speech_to_text"), Operation::SpeechToText),
        (json!({"gen_ai.operation.name": "chat", "gen_ai.request.model": "whisper-1"}), Operation::SpeechToText),
    ];
    for (attributes, operation) in cases {
        let facts = read("app", &span("work", attributes.clone()));
        assert_eq!((facts.operation(), facts.call.map(|call| call.summary)), (operation, Some(false)), "{attributes}");
    }
}

#[test]
fn a_chat_model_whose_name_only_has_such_a_word_in_it_stays_one() {
    for model in ["codewhisperer", "ft:gpt-4o-mini:whisper-labs::9abc"] {
        assert_eq!(read("app", &chat(json!({"gen_ai.request.model": model}))).operation(), Operation::Chat);
    }
}

#[test]
fn the_pieces_of_a_streamed_tool_call_are_joined() {
    let piece = |function: Json| json!({"choices": [{"delta": {"tool_calls": [{"function": function}]}}]});
    let pieces = [
        json!({"name": "weather", "arguments": ""}),
        json!({"arguments": "{\"city\":"}),
        json!({"arguments": "\"Oslo\"}"}),
    ];
    let streamed = chat(json!({"gen_ai.completion": json!(pieces.map(piece)).to_string()}));
    assert_eq!(transcript(&streamed), ["=>", r#"Assistant: call(- weather {"city":"Oslo"})"#]);
}

#[test]
fn python_text_inside_python_text_stays_text() {
    let nested = r#"{'messages': "{'messages': 'Why?'}"}"#;
    assert_eq!(transcript(&chat(json!({"gen_ai.prompt": nested}))), ["User: {'messages': 'Why?'}", "=>"]);
}

#[test]
fn ids_that_a_library_gives_to_everyone_name_nobody() {
    let spring = json!({"spring.ai.kind": "chat_client", "spring.ai.chat.client.conversation.id": "default"});
    assert_eq!(read("app", &chat(spring)).context.conversation, "");
    assert_eq!(read("opencode", &chat(json!({"ai.telemetry.metadata.userId": "unknown"}))).context.user, "");
}

#[test]
fn a_generator_in_a_haystack_pipeline_is_a_call() {
    let output = json!({"replies": ["So."], "meta": [{"model": "gpt-4o", "usage": {"prompt_tokens": 9, "completion_tokens": 2}}]});
    let generator = span(
        "haystack.component.run",
        json!({
            "haystack.component.type": "OpenAIGenerator",
            "haystack.component.input": r#"{"prompt": "Why?"}"#,
            "haystack.component.output": output.to_string(),
        }),
    );
    assert_eq!((call(&generator).model(), tokens(&call(&generator))), ("gpt-4o", [9, 2, 0, 0, 0]));
    assert_eq!(transcript(&generator), ["User: Why?", "=>", "Assistant: So."]);
}

#[test]
fn genkit_adds_thoughts_only_for_google() {
    let usage = json!({"usage": {"inputTokens": 9, "outputTokens": 7, "thoughtsTokens": 5}}).to_string();
    let of = |name: &str| {
        let keys = json!({"genkit:type": "action", "genkit:metadata:subtype": "model", "genkit:name": name, "genkit:output": usage});
        tokens(&call(&span(name, keys)))
    };
    assert_eq!([of("googleai/gemini-2.5-flash"), of("openai/gpt-5")], [[9, 12, 0, 0, 5], [9, 7, 0, 0, 5]]);
}

#[test]
fn monocle_has_tool_rounds_in_a_shape_of_its_own() {
    let prompt = [
        json!({"user": "Dry?"}),
        json!({"tool_function": "weather", "tool_arguments": "{}", "call_id": "c1"}),
        json!({"call_id": "c1", "output": "dry"}),
    ];
    let reply = json!({"assistant": "{'type': 'tool_use', 'toolUseId': 'c2', 'name': 'wind', 'input': {}}"});
    let inference = span("create", json!({"span.type": "inference", "entity.1.type": "inference.openai"}))
        .event("data.input", Nanos(1), &json!({"input": prompt.map(|message| message.to_string())}))
        .event("data.output", Nanos(2), &json!({"response": reply.to_string()}));
    let rounds = ["Assistant: call(c1 weather {})", r#"Tool: result(c1 "dry")"#, "=>", "Assistant: call(c2 wind {})"];
    assert_eq!(transcript(&inference), [&["User: Dry?"], &rounds[..]].concat());
}

#[test]
fn the_history_that_aws_splits_by_speaker_is_put_together() {
    let say =
        |role: &str, text: &str| json!({"role": role, "content": {"content": json!([{"text": text}]).to_string()}});
    let body = json!({
        "input": {"messages": [say("user", "Where?"), say("user", "Why?")]},
        "output": {"messages": [say("assistant", "Oslo."), say("assistant", "So.")]},
    });
    let encoded = LogBuilder::new("strands.telemetry.tracer", Nanos(1)).body(&body).build();
    let reading = BUILT_IN.log(&LogRecord::parse(&encoded).unwrap(), &Resource::default(), &Scope::default()).unwrap();
    assert_eq!(lines(&reading.exchange.input), ["User: Where?", "Assistant: Oslo.", "User: Why?"]);
    assert_eq!((lines(&reading.exchange.output), reading.fragment), (vec!["Assistant: So.".into()], true));
}

#[test]
fn chunks_python_text_and_summaries_are_read() {
    let chunk = |text: &str| json!({"choices": [{"delta": {"content": text}}]});
    let streamed = span(
        "llm",
        json!({
            "openinference.span.kind": "LLM",
            "input.value": "[{'role': 'assistant', 'content': [{'type': 'compaction', 'content': 'Earlier'}]}, {'role': 'user', 'content': 'Why?'}]",
            "output.value": json!([chunk("Just "), chunk("so.")]).to_string(),
        }),
    );
    assert_eq!(transcript(&streamed), ["Assistant: think(Earlier)", "User: Why?", "=>", "Assistant: Just so."]);
}
