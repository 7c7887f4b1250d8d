//! A call's whole prompt, as the labeler hands it to services that know no instrumentation library.
//!
//! The labeler reads a span's messages in whatever form they have, and writes them as `{role, parts}` JSON. A copy of
//! that beside the span would double what Kafka carries. So [`pack`] compresses it with the span itself as the
//! dictionary, which leaves little more than where each text stands in the span. [`Prompt::read`] needs both again.
//!
//! A packed prompt goes to the resolver in the envelope, and from there to later services in a [`header`].

pub mod header;
mod packed;
mod standard;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use spanloom_model::message::Role;

pub use packed::pack;

/// All that a span says a model was sent and answered.
#[derive(Debug, Deserialize)]
pub struct Prompt {
    /// In the order sent, system instructions first.
    pub input: Vec<EncodedMessage>,
    /// One message for each choice.
    pub output: Vec<EncodedMessage>,
    /// An attribute limit cut messages off.
    pub truncated: bool,
}

/// A message whose parts are left as JSON, since readers only pass them on.
#[derive(Debug, Serialize, Deserialize)]
pub struct EncodedMessage {
    pub role: Role,
    pub parts: Box<RawValue>,
}

impl Prompt {
    /// `span` is the encoded span that `packed` was packed against.
    ///
    /// `packed` is empty if the prompt came in log records, did not fit in its Kafka record, or passed through an
    /// earlier release. The span's `gen_ai.input.messages` is then read, if it has the standard form.
    pub fn read(span: &[u8], packed: &[u8]) -> Option<Self> {
        if packed.is_empty() { standard::read(span) } else { packed::unpack(packed, span) }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use spanloom_model::message::{Exchange, Message};
    use spanloom_model::{Digest, SpanId, TraceId};
    use spanloom_otlp::build::SpanBuilder;

    use super::*;

    fn span(attributes: Value) -> Vec<u8> {
        SpanBuilder::new(TraceId([1; 16]), SpanId([2; 8]), "chat").attributes(&attributes).build()
    }

    fn say(role: &str, text: &str) -> Value {
        json!({"role": role, "parts": [{"type": "text", "content": text}]})
    }

    #[test]
    fn a_packed_prompt_is_small_and_comes_back_whole() {
        // Hashes do not compress, so only the span can make them small.
        let text = |number: u8| (0..20).map(|word| format!("{} ", Digest::of(&[&[number, word]]))).collect::<String>();
        let texts: Vec<String> = (0..40).map(|number| text(number) + "\"é\"\n").collect();
        let span = span(json!({"house.history": texts}));
        let exchange = Exchange {
            input: texts.iter().map(|text| Message::text(Role::User, text)).collect(),
            output: vec![Message::text(Role::Assistant, "not in the span")],
            truncated: true,
            ..Exchange::default()
        };
        let packed = pack(&exchange, &span);
        assert!(packed.len() < span.len() / 20, "{} of {}", packed.len(), span.len());
        let prompt = Prompt::read(&span, &packed).unwrap();
        assert_eq!(json!([prompt.input, prompt.output]), json!([exchange.input, exchange.output]));
        assert!(prompt.truncated);

        assert!(Prompt::read(&span, &packed[..packed.len() - 1]).is_none());
        assert!(Prompt::read(&span[..100], &packed).is_none());
    }

    #[test]
    fn nothing_is_packed_for_no_prompt_or_a_huge_one() {
        let reply = Exchange { output: vec![Message::text(Role::Assistant, "Hello")], ..Exchange::default() };
        assert!(pack(&reply, &[]).is_empty());
        let huge = Message::text(Role::User, "a".repeat(packed::MAX_JSON_BYTES));
        assert!(pack(&Exchange { input: vec![huge], ..Exchange::default() }, &[]).is_empty());
    }

    #[test]
    fn a_frame_that_claims_a_huge_size_is_not_opened() {
        let magic = [0x28, 0xb5, 0x2f, 0xfd];
        let one_segment_with_a_size_of_8_bytes = [0xe0];
        let frame = [&magic[..], &one_segment_with_a_size_of_8_bytes, &(1_u64 << 60).to_le_bytes()].concat();
        assert!(Prompt::read(&[], &frame).is_none());
    }

    #[test]
    fn with_nothing_packed_the_standard_attributes_are_read() {
        let [system, question, reply] = [say("system", "Be brief"), say("user", "Hi"), say("assistant", "Hello")];
        let read = |input: Value| {
            let span = span(json!({
                "gen_ai.system_instructions": system["parts"].to_string(),
                "gen_ai.input.messages": input, "gen_ai.output.messages": json!([reply]).to_string(),
            }));
            Prompt::read(&span, &[]).map(|prompt| json!([prompt.input, prompt.output]))
        };
        let expected = Some(json!([[system, question], [reply]]));
        assert_eq!(read(json!([question]).to_string().into()), expected);
        assert_eq!(read(json!([system, question]).to_string().into()), expected);
        assert_eq!(read(json!([question])), expected, "a structured value");

        assert_eq!(read(r#"[{"role": "user", "content": "Hi"}]"#.into()), None);
        let inline_image =
            json!([{"role": "user", "parts": [{"type": "blob", "modality": "image", "content": "AAAA"}]}]);
        assert_eq!(read(inline_image), None);
    }
}
