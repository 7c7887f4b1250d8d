//! What people said, without the text that frameworks put around it.

use std::sync::Arc;

use serde_json::{Value as Json, json};
use spanloom_dialects::{Dialect, DialectSettings, Reader};
use spanloom_otlp::build::SpanBuilder;
use spanloom_otlp::{Resource, Scope, Span};

use crate::{BUILT_IN, chat, lines, transcript};

fn exchange(input: Json, output: Json) -> SpanBuilder {
    chat(json!({"gen_ai.input.messages": input.to_string(), "gen_ai.output.messages": json!([output]).to_string()}))
}

fn say(role: &str, content: &str) -> Json {
    json!({"role": role, "content": content})
}

fn calls(name: &str, arguments: Json) -> Json {
    json!({"role": "assistant", "tool_calls": [{"id": "c1", "function": {"name": name, "arguments": arguments.to_string()}}]})
}

#[test]
fn a_question_loses_its_template() {
    let templates = [
        "\nCurrent Task: Why?\n\nProvide your complete response:",
        "New task:\nYou're a helpful agent named 'x'.\nYou have a manager.\n---\nTask:\nWhy?\n---\nYou're helping your manager a lot.",
        "Context information is below.\n---\nQuery: none\n---\nGiven this, answer the query.\nQuery: Why?\nAnswer: ",
        "Answer the following questions as best you can.\nQuestion: the input\n\nBegin!\n\nQuestion: Why?\nThought:",
        "[[ ## context ## ]]\nNotes\n\n[[ ## question ## ]]\nWhy?\n\nRespond with a JSON object in the following order of fields.",
    ];
    for template in templates {
        let found = transcript(&exchange(json!([say("user", template)]), say("assistant", "So.")));
        assert_eq!(found, ["User: Why?", "=>", "Assistant: So."], "{template}");
    }
}

#[test]
fn a_persons_own_text_stays() {
    for text in ["My New task:\nrest", "<question>Why?</question>", "Current Task:", "[[ ## half"] {
        assert_eq!(
            transcript(&exchange(json!([say("user", text)]), say("assistant", text)))[0],
            format!("User: {text}")
        );
    }
}

#[test]
fn dspy_fields_become_reasoning_and_the_reply() {
    let reply = say("assistant", "[[ ## reasoning ## ]]\nHm\n\n[[ ## answer ## ]]\nSo.\n\n[[ ## completed ## ]]");
    let found = transcript(&exchange(json!([say("user", "[[ ## city ## ]]\nOslo\n\n[[ ## days ## ]]\n2")]), reply));
    assert_eq!(found, ["User: city: Oslo\ndays: 2", "=>", "Assistant: think(Hm) So."]);
}

#[test]
fn an_answer_tool_gives_the_reply_and_has_no_result() {
    let receipt = json!({"role": "tool", "tool_call_id": "c1", "content": "Final result processed."});
    let history =
        json!([say("user", "Where?"), calls("final_result", json!({"city": "Oslo"})), receipt, say("user", "Why?")]);
    let found = transcript(&exchange(history, calls("final_answer", json!({"response": "So."}))));
    assert_eq!(found, ["User: Where?", r#"Assistant: {"city":"Oslo"}"#, "User: Why?", "=>", "Assistant: So."]);
}

#[test]
fn smolagents_rounds_are_read_from_their_retelling() {
    let retold = |name: &str, arguments: &str| {
        say(
            "assistant",
            &format!("Calling tools:\n[{{'id': 'c1', 'function': {{'name': '{name}', 'arguments': {arguments}}}}}]"),
        )
    };
    let history = json!([
        say("user", "New task:\nWhere?"),
        retold("final_answer", "{'answer': 'Oslo'}"),
        say("user", "Observation:\nOslo\nNew task:\nIs it dry?"),
        retold("weather", "{}"),
        say("user", "Observation:\ndry"),
    ]);
    let found = transcript(&exchange(history, say("assistant", "<code>final_answer('Yes')</code>")));
    let reply = "Assistant: <code>final_answer('Yes')</code> Yes";
    let rounds = ["Assistant: call(c1 weather {})", r#"Tool: result(- "dry")"#];
    assert_eq!(found, ["User: Where?", "Assistant: Oslo", "User: Is it dry?", rounds[0], rounds[1], "=>", reply]);
}

#[test]
fn a_peer_is_no_user_but_a_person_with_a_name_is() {
    let roles = |names: [&str; 3]| {
        let history = names.map(|name| json!({"role": "user", "name": name, "content": "Hi"}));
        transcript(&exchange(json!(history), say("assistant", "So.")))[..3].join(", ")
    };
    assert_eq!(roles(["user", "planner", "user_proxy"]), "User: Hi, Assistant: Hi, User: Hi");
    assert_eq!(roles(["ada", "bo", "ada"]), "User: Hi, User: Hi, User: Hi");
}

#[test]
fn a_dialect_file_adds_templates_for_the_spans_of_any_library() {
    let yaml = "{name: shop, templates: {questions: 'Customer: (*)', replies: 'Bot: (*)', side_calls: 'Rate this*'}}";
    let own = Reader::new(&DialectSettings::default(), &[Arc::new(Dialect::parse(yaml).unwrap())]).unwrap();
    let read = |reader: &Reader, question: &str| {
        let encoded = exchange(json!([say("user", question)]), say("assistant", "Bot: So.")).build();
        let messages =
            reader.span(&Span::parse(&encoded).unwrap(), &Resource::default(), &Scope::default()).messages(None);
        (messages.is_side_call, [lines(&messages.exchange.input), lines(&messages.exchange.output)].concat().join(", "))
    };
    assert_eq!(read(&own, "Customer: Why?"), (false, "User: Why?, Assistant: So.".into()));
    assert!(read(&own, "Rate this chat").0 && !read(&BUILT_IN, "Rate this chat").0);
}
