use serde_json::{Value as Json, json};
use spanloom_dialects::parse_messages;
use spanloom_model::message::Role;
use spanloom_otlp::{Span, Value, wire};

use crate::{chat, lines, span, span_messages, transcript};

fn input(messages: &Json) -> Vec<String> {
    let as_text = transcript(&chat(json!({"gen_ai.input.messages": messages.to_string()})));
    assert_eq!(as_text, transcript(&chat(json!({"gen_ai.input.messages": messages}))));
    as_text[..as_text.len() - 1].to_vec()
}

#[test]
fn every_providers_shape_gives_the_same_messages() {
    let (arguments, encoded) = (json!({"q": 1}), r#"{"q": 1}"#);
    let shapes = [
        json!([
            {"role": "user", "parts": [{"type": "text", "content": "Hi"}]},
            {"role": "assistant", "parts": [{"type": "reasoning", "content": "hm"}, {"type": "tool_call", "id": "c", "name": "look", "arguments": arguments}]},
            {"role": "user", "parts": [{"type": "tool_call_response", "id": "c", "result": "dry"}]},
        ]),
        json!([
            {"role": "user", "content": "Hi"},
            {"role": "assistant", "content": null, "reasoning_content": "hm", "tool_calls": [{"id": "c", "type": "function", "function": {"name": "look", "arguments": encoded}}]},
            {"role": "tool", "tool_call_id": "c", "content": "dry"},
        ]),
        json!({"input": [
            {"type": "message", "role": "user", "content": [{"type": "input_text", "text": "Hi"}]},
            {"type": "reasoning", "summary": [{"type": "summary_text", "text": "hm"}]},
            {"type": "function_call", "id": "fc", "call_id": "c", "name": "look", "arguments": encoded},
            {"type": "function_call_output", "call_id": "c", "output": "dry"},
        ]}),
        json!([
            {"role": "user", "content": [{"type": "text", "text": "Hi"}]},
            {"role": "assistant", "content": [{"type": "thinking", "thinking": "hm"}, {"type": "tool_use", "id": "c", "name": "look", "input": arguments}]},
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "c", "content": [{"type": "text", "text": "dry"}]}]},
        ]),
        json!({"contents": [
            {"role": "user", "parts": [{"text": "Hi"}]},
            {"role": "model", "parts": [{"text": "hm", "thought": true}, {"functionCall": {"id": "c", "name": "look", "args": arguments}}]},
            {"role": "user", "parts": [{"function_response": {"id": "c", "response": "dry"}}]},
        ]}),
        json!([
            {"role": "user", "content": [{"text": "Hi"}, {"cachePoint": {"type": "default"}}]},
            {"role": "assistant", "content": [{"reasoningContent": {"reasoningText": {"text": "hm"}}}, {"toolUse": {"toolUseId": "c", "name": "look", "input": arguments}}]},
            {"role": "user", "content": [{"toolResult": {"toolUseId": "c", "content": [{"text": "dry"}]}}]},
        ]),
        json!([
            {"role": "user", "content": "Hi"},
            {"role": "assistant", "content": [{"type": "reasoning", "text": "hm"}, {"type": "tool-call", "toolCallId": "c", "toolName": "look", "input": arguments}]},
            {"role": "tool", "content": [{"type": "tool-result", "toolCallId": "c", "output": {"type": "text", "value": "dry"}}]},
        ]),
        json!([
            {"type": "human", "data": {"content": "Hi"}},
            {"type": "ai", "content": [{"type": "reasoning", "reasoning": "hm"}], "tool_calls": [{"id": "c", "name": "look", "args": arguments}]},
            {"type": "tool", "data": {"content": "dry", "tool_call_id": "c", "id": "other"}},
        ]),
    ];
    for shape in shapes {
        assert_eq!(
            input(&shape),
            ["User: Hi", r#"Assistant: think(hm) call(c look {"q":1})"#, r#"Tool: result(c "dry")"#],
            "{shape}"
        );
    }
}

#[test]
fn inline_media_has_one_hash_in_every_form() {
    for part in [
        json!({"type": "blob", "modality": "image", "content": "YWJj"}),
        json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,YWJj"}}),
        json!({"type": "input_image", "image_url": "data:image/png;base64,YWJj"}),
        json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "YWJj"}}),
        json!({"type": "file", "mediaType": "image/png", "data": "YWJj"}),
        json!({"inline_data": {"mime_type": "image/png", "data": "YWJj"}}),
        json!({"image": {"format": "png", "source": {"bytes": "YWJj"}}}),
    ] {
        assert_eq!(input(&json!([{"role": "user", "content": [part]}])), ["User: blob(image ba7816bf 3)"], "{part}");
    }
    let linked =
        json!([{"type": "image", "image": "https://example.com/a.png"}, {"type": "file", "file": {"file_id": "f"}}]);
    assert_eq!(
        input(&json!([{"role": "user", "content": linked}])),
        ["User: uri(image https://example.com/a.png) file(f)"]
    );
}

#[test]
fn media_inside_text_and_tool_results_is_hashed_too() {
    let data = "YWJj3q2+".repeat(500);
    let read = input(&json!([
        {"role": "user", "content": format!("See ![it](data:image/png;base64,{data}) here")},
        {"role": "tool", "content": [{"type": "image", "data": data}]},
        {"role": "user", "content": [{"screenshot": data}]},
    ]));
    assert!(read[0].starts_with("User: See ![it](data:image/png;sha256,") && read[0].ends_with(") here"));
    assert!(read.len() == 3 && read.iter().all(|line| line.contains("sha256") && line.len() < 200), "{read:?}");
}

#[test]
fn json_is_read_as_senders_write_it() {
    let message = r#"{"role":"user","score":NaN,"content":"cut \ud83d"}"#;
    let list = format!("[{message}]");
    for text in [format!("\u{feff} {list}\r\n"), json!(list).to_string(), message.into()] {
        let parsed = parse_messages(Value::Text(&text), Role::User);
        assert_eq!((lines(&parsed.messages), parsed.malformed), (vec!["User: cut \u{fffd}".into()], false), "{text}");
    }
    assert_eq!(transcript(&chat(json!({"gen_ai.input.messages": [message]})))[0], "User: cut \u{fffd}");
}

#[test]
fn what_is_no_message_is_flagged_and_costs_no_other() {
    for (text, kept) in
        [(r#"[{"role":"user","content":"Hi"},7,{"a":1}]"#, 1), (r#"{"a":1}"#, 0), ("Hi", 1), (r#"[{"a" 1}]"#, 0)]
    {
        let parsed = parse_messages(Value::Text(text), Role::User);
        assert_eq!((parsed.messages.len(), parsed.malformed), (kept, true), "{text}");
    }
}

#[test]
fn a_reply_that_is_json_stays_text() {
    for reply in
        [r#"{"city":"Oslo"}"#, r#"[{"city":"Oslo"}]"#, r#"["a","b"]"#, "[1] See above", r#"{"type":"refund"}"#, "None"]
    {
        for key in ["output.value", "ai.response.text", "gen_ai.completion.0.content"] {
            assert_eq!(transcript(&chat(json!({key: reply}))), ["=>".into(), format!("Assistant: {reply}")], "{key}");
        }
    }
}

#[test]
fn redacted_content_is_no_content() {
    let hidden = json!({"input.value": "__REDACTED__", "llm.output_messages.0.message.content": "__REDACTED__"});
    assert_eq!(transcript(&chat(hidden)), ["=>"]);
}

#[test]
fn choices_stay_apart() {
    let choice = |name| json!({"message": {"role": "assistant", "tool_calls": [{"function": {"name": name}}]}});
    let response = json!({"choices": [choice("a"), choice("b")]}).to_string();
    assert_eq!(transcript(&chat(json!({"output.value": response}))).len(), 3);
}

#[test]
fn system_instructions_come_first_and_once() {
    let user = json!({"role": "user", "content": "Hi"});
    for instructions in [json!("Be brief"), json!(r#"[{"type":"text","content":"Be brief"}]"#)] {
        for messages in [json!([user]), json!([{"role": "system", "content": "Be brief"}, user])] {
            let span = chat(json!({"gen_ai.system_instructions": instructions, "gen_ai.input.messages": messages}));
            assert_eq!(transcript(&span), ["System: Be brief", "User: Hi", "=>"]);
        }
    }
}

#[test]
fn indices_sort_as_numbers_and_size_nothing() {
    let flat = span(
        "x",
        json!({
            "gen_ai.prompt.10.content": "c", "gen_ai.prompt.2.content": "b", "gen_ai.prompt.0.content": "a",
            "gen_ai.prompt.18446744073709551615.content": "d", "gen_ai.prompt.99999999999999999999999.content": "lost",
            "gen_ai.prompt.name": "greeting", "gen_ai.system": "openai",
            "gen_ai.completion.0.tool_calls.4000000000.name": "look",
        }),
    );
    assert_eq!(transcript(&flat), ["User: a", "User: b", "User: c", "User: d", "=>", "Assistant: call(- look null)"]);
}

#[test]
fn a_message_that_lost_its_role_to_an_attribute_limit_is_left_out() {
    let mut encoded = chat(json!({
        "gen_ai.prompt.4.content": "reply", "gen_ai.prompt.5.role": "user", "gen_ai.prompt.5.content": "Hi",
    }))
    .build();
    wire::put_varint(&mut encoded, 10, 9);
    let exchange = span_messages(&Span::parse(&encoded).unwrap());
    assert_eq!((lines(&exchange.input), exchange.truncated), (vec!["User: Hi".into()], true));
}

#[test]
fn of_a_prompt_that_is_too_long_the_end_is_read() {
    let messages = Vec::from_iter((0..10_002).map(|number| json!({"role": "user", "content": number.to_string()})));
    let read = transcript(&chat(json!({"gen_ai.input.messages": json!(messages).to_string()})));
    assert_eq!((read.len(), read[0].as_str()), (10_001, "User: 2"));
}
