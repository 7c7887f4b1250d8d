//! Message rules: where a house format keeps what the model was sent and what it answered.

use spanloom_model::message::{Exchange, Message, Role};
use spanloom_otlp::{Attributes, Value};

use crate::finding::Mistakes;
use crate::flat::FlatRule;
use crate::format::{MessageMatching, given};
use crate::pattern::Pattern;

pub const FIELD: &str = "messageMatching";

/// The dialects read keys that start so, and know more about them than a rule can say.
const DIALECT_KEYS: [&str; 6] = [
    "gen_ai.input.messages",
    "gen_ai.output.messages",
    "gen_ai.prompt.",
    "gen_ai.completion.",
    "llm.input_messages.",
    "llm.output_messages.",
];

pub fn is_house_key(key: &str) -> bool {
    !DIALECT_KEYS.iter().any(|start| key.starts_with(start))
}

/// Each has the input, then the output.
#[derive(Clone, Debug)]
pub enum MessageRule {
    Canonical([Option<String>; 2]),
    Flat(Box<[FlatRule; 2]>),
}

impl MessageRule {
    pub fn new(definition: &MessageMatching, mistakes: &mut Mistakes) -> Option<Self> {
        let kind = given(&definition.kind).unwrap_or_default();
        let known_mistakes = mistakes.0.len();
        let rule = if mistakes.choose(FIELD, kind, &[("canonical", false), ("flat", true)])? {
            let sides = definition.flat.clone().unwrap_or_default();
            Self::Flat(
                [sides.input, sides.output].map(|keys| FlatRule::new(&keys.unwrap_or_default(), mistakes)).into(),
            )
        } else {
            let keys = definition.canonical.clone().unwrap_or_default();
            Self::Canonical(
                [keys.input_attribute_key, keys.output_attribute_key].map(|key| given(&key).map(Into::into)),
            )
        };
        (mistakes.0.len() == known_mistakes).then_some(rule)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let keys = if let Self::Canonical(keys) = self { &keys[..] } else { &[] };
        keys.iter().flatten().map(String::as_str)
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let sides = if let Self::Flat(sides) = self { &sides[..] } else { &[] };
        sides.iter().flat_map(FlatRule::patterns)
    }

    pub fn is_empty(&self) -> bool {
        self.keys().count() + self.patterns().count() == 0
    }

    pub fn read<'a>(&self, attributes: &Attributes<'a>) -> Option<Exchange<'a>> {
        let mut exchange = Exchange::default();
        match self {
            Self::Canonical(keys) => {
                if !self.keys().any(|key| is_house_key(key) && attributes.get(key).is_some()) {
                    return None;
                }
                let [input, output] = keys.each_ref().map(|key| attributes.get(key.as_ref()?));
                exchange.input = read_array(input, Role::User, &mut exchange);
                exchange.output = read_array(output, Role::Assistant, &mut exchange);
            }
            Self::Flat(sides) => {
                let [input, output] = sides.each_ref().map(|side| side.collect(attributes));
                if !input.iter().chain(&output).any(|piece| is_house_key(piece.key)) {
                    return None;
                }
                exchange.input = crate::flat::assemble(&input, Role::User);
                exchange.output = crate::flat::assemble(&output, Role::Assistant);
            }
        }
        Some(exchange)
    }
}

fn read_array<'a>(value: Option<Value<'a>>, role: Role, exchange: &mut Exchange<'a>) -> Vec<Message<'a>> {
    let Some(parsed) = value.map(|value| spanloom_dialects::parse_messages(value, role, None)) else {
        return Vec::new();
    };
    exchange.truncated |= parsed.truncated;
    exchange.malformed |= parsed.malformed;
    parsed.messages
}
