use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::{Value as Json, json};
use spanloom_dialects::{DialectSettings, parse_messages};
use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::{Span, Value};

use crate::{chat, read_with, span_messages};

fn text() -> impl Strategy<Value = String> {
    vec(prop_oneof![any::<char>(), select(vec!['"', '\\', '{', '}', '[', ']', ',', ':'])], 1..12)
        .prop_map(String::from_iter)
}

fn conversation() -> impl Strategy<Value = Vec<Message<'static>>> {
    let message = (0..4, text(), text()).prop_map(|(kind, one, other)| match kind {
        0 => Message::text(Role::User, one),
        1 => Message::text(Role::Assistant, one),
        2 => Message {
            role: Role::Tool,
            parts: vec![Part::ToolCallResponse { id: Some(one.into()), response: json!(other) }],
        },
        _ => {
            let call = Part::ToolCall { id: None, name: "look".into(), arguments: json!({other: [1]}) };
            Message { role: Role::Assistant, parts: vec![Part::Text { content: one.into() }, call] }
        }
    });
    vec(message, 1..8)
}

/// JSON made of the words that the parsers look for.
fn lookalike() -> impl Strategy<Value = Json> {
    let words = "role type content parts text message messages choices generations kwargs args data tool_calls function \
                 id name arguments output input user tool assistant constructor image source url tool_result usage";
    let word = select(words.split_whitespace().collect::<Vec<_>>());
    let leaf =
        prop_oneof![word.clone().prop_map(Json::from), text().prop_map(Json::from), any::<i64>().prop_map(Json::from)];
    leaf.prop_recursive(6, 40, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Json::from),
            vec((word.clone(), inner), 0..4).prop_map(Json::from_iter)
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn messages_read_back_as_text_and_as_structure(messages in conversation()) {
        let written = serde_json::to_value(&messages)?;
        for value in [json!(written.to_string()), json!(format!("{written:#}")), written] {
            let encoded = chat(json!({"gen_ai.input.messages": value})).build();
            let exchange = span_messages(&Span::parse(&encoded)?);
            prop_assert_eq!((&exchange.input, exchange.truncated, exchange.malformed), (&messages, false, false));
        }
    }

    #[test]
    fn cut_json_keeps_exactly_its_whole_messages(messages in conversation(), cut: Index, wrapped: bool) {
        let (mut json, mut ends) = (String::from(if wrapped { r#"{"messages":["# } else { "[" }), Vec::new());
        for message in &messages {
            json += &serde_json::to_string(message)?;
            ends.push(json.len());
            json.push(',');
        }
        let cut = json.floor_char_boundary(1 + cut.index(json.len() - 1));
        let parsed = parse_messages(Value::Text(&json[..cut]), Role::User);
        prop_assert_eq!((parsed.truncated, parsed.malformed), (true, false));
        prop_assert_eq!(&parsed.messages[..], &messages[..ends.iter().filter(|end| **end <= cut).count()]);
    }

    #[test]
    fn any_shape_gives_messages_with_parts(value in lookalike(), cut: Index) {
        let json = value.to_string();
        for value in [json!(json[..json.floor_char_boundary(cut.index(json.len()))]), json!(json), value] {
            let span = chat(json!({"input.value": value, "output.value": value, "gen_ai.system_instructions": value}));
            prop_assert!(read_with(&DialectSettings::default(), "app", &span).is_some());
            let encoded = span.build();
            let exchange = span_messages(&Span::parse(&encoded)?);
            prop_assert!(exchange.input.iter().chain(&exchange.output).all(|message| !message.parts.is_empty()));
        }
    }
}
