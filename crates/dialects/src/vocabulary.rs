//! Every library's keys in one map, so that a span is read in one pass however many libraries there are.

use std::sync::LazyLock;

use foldhash::HashMap;
use spanloom_model::text::bounded_name;
use spanloom_otlp::{Attributes, Value};

use crate::DialectSettings;
use crate::dialect::{Dialect, Field, METADATA_NAMES};
use crate::libraries::{COMMON_KEYS, DIALECTS};
use crate::node::Node;

pub(crate) static BUILT_IN: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary::new(&DialectSettings::default()));

/// One bit for each of [`DIALECTS`].
type DialectSet = u32;
const _: () = assert!(DIALECTS.len() <= DialectSet::BITS as usize);

#[derive(Debug, Default)]
struct Meaning {
    /// Each with its rank, where lower wins. A user may give a library's key a second meaning.
    fields: Vec<(Field, u16)>,
    dialects: DialectSet,
}

#[derive(Debug, Default)]
pub(crate) struct Vocabulary {
    meanings: HashMap<String, Meaning>,
    scopes: Vec<(&'static str, DialectSet)>,
    next_rank: u16,
}

impl Vocabulary {
    pub fn new(settings: &DialectSettings) -> Self {
        let mut vocabulary = Self::default();
        for (_, keys, field) in settings.attribute_lists() {
            keys.iter().for_each(|key| vocabulary.add(key, field, 0));
        }
        COMMON_KEYS.iter().for_each(|(key, field)| vocabulary.add(key, *field, 0));
        if settings.gen_ai_task_id {
            vocabulary.add("gen_ai.task.id", Field::Task, 0);
            vocabulary.add("gen_ai.task.type", Field::TaskType, 0);
        }
        for (index, dialect) in DIALECTS.iter().enumerate() {
            dialect.keys.iter().for_each(|(key, field)| vocabulary.add(key, *field, 1 << index));
            vocabulary.scopes.extend(dialect.scopes.iter().map(|scope| (*scope, 1 << index)));
        }
        for (index, dialect) in DIALECTS.iter().enumerate() {
            for prefix in dialect.metadata_prefixes {
                for (name, field) in METADATA_NAMES {
                    vocabulary.add(&format!("{prefix}{name}"), *field, 1 << index);
                }
            }
        }
        vocabulary
    }

    fn add(&mut self, key: &str, field: Field, dialects: DialectSet) {
        let meaning = self.meanings.entry(key.to_owned()).or_default();
        meaning.fields.push((field, self.next_rank));
        meaning.dialects |= dialects;
        self.next_rank += 1;
    }

    pub fn fields(&self, key: &str) -> impl Iterator<Item = Field> {
        self.meanings.get(key).into_iter().flat_map(|meaning| &meaning.fields).map(|(field, _)| *field)
    }

    pub fn scan<'s, 'a>(&self, attributes: &'s Attributes<'a>, name: &'s str, scope: &'s str) -> Found<'s, 'a> {
        let mut found = Found { attributes, name, scope, slots: [Slot::EMPTY; Field::COUNT], dialects: 0, any: false };
        for (position, attribute) in (0..u16::MAX).zip(attributes.iter()) {
            let Some(meaning) = self.meanings.get(attribute.key) else { continue };
            found.dialects |= meaning.dialects;
            for &(field, rank) in &meaning.fields {
                let slot = &mut found.slots[field as usize];
                if rank <= slot.rank && !is_blank(attribute.value, field) {
                    *slot = Slot { rank, position };
                    found.any = true;
                }
            }
        }
        for (own, dialect) in &self.scopes {
            if scope.as_bytes().first() == own.as_bytes().first() && scope.starts_with(own) {
                found.dialects |= dialect;
                found.any = true;
            }
        }
        found
    }
}

fn is_blank(value: Value<'_>, field: Field) -> bool {
    match value {
        Value::Empty | Value::Text("") => true,
        Value::Text(text) => !field.is_content() && is_placeholder(text),
        _ => false,
    }
}

/// What a missing value becomes when a program prints it. As an ID it would join strangers.
fn is_placeholder(text: &str) -> bool {
    matches!(text.trim(), "" | "None" | "null" | "undefined" | "\"\"" | "__REDACTED__")
}

/// An ID or name: text or a number, bounded, and without the quotes that MLflow adds.
pub(crate) fn name_of(node: Node<'_>) -> String {
    let text = match node {
        Node::Value(Value::Text(text)) if text.starts_with('"') && text.ends_with('"') => Node::Json(text).text(),
        _ => node.scalar(),
    };
    text.filter(|text| !is_placeholder(text)).map(|text| bounded_name(text.trim())).unwrap_or_default()
}

#[derive(Clone, Copy)]
struct Slot {
    rank: u16,
    position: u16,
}

impl Slot {
    const EMPTY: Self = Self { rank: u16::MAX, position: u16::MAX };
}

/// The best attribute for each field of one span or log record.
pub(crate) struct Found<'s, 'a> {
    pub attributes: &'s Attributes<'a>,
    pub name: &'s str,
    pub scope: &'s str,
    slots: [Slot; Field::COUNT],
    dialects: DialectSet,
    /// Its scope or some attribute has a meaning.
    pub any: bool,
}

impl<'a> Found<'_, 'a> {
    pub fn has(&self, field: Field) -> bool {
        self.slots[field as usize].rank != u16::MAX
    }

    pub fn value(&self, field: Field) -> Option<Value<'a>> {
        let position = usize::from(self.slots[field as usize].position);
        self.attributes.0.get(position).filter(|_| self.has(field)).map(|attribute| attribute.value)
    }

    /// Empty when it is not there.
    #[inline]
    pub fn text(&self, field: Field) -> String {
        self.value(field).map(|value| name_of(Node::Value(value))).unwrap_or_default()
    }

    /// The value of any key as a name; empty when it is not there.
    pub fn text_of(&self, key: &str) -> String {
        self.attributes.get(key).map(|value| name_of(Node::Value(value))).unwrap_or_default()
    }

    pub fn document(&self, field: Field) -> Option<Node<'a>> {
        self.value(field).map(Node::document)
    }

    pub fn kind(&self, key: &str) -> Option<&'a str> {
        let kind = self.attributes.get(key)?.as_str()?.trim_matches(['"', ' ']);
        (!kind.is_empty()).then_some(kind)
    }

    /// The libraries that wrote it, in the order of [`DIALECTS`].
    pub fn dialects(&self) -> impl Iterator<Item = &'static Dialect> + use<> {
        let mut left = self.dialects;
        std::iter::from_fn(move || {
            let dialect = DIALECTS.get(left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(*dialect)
        })
    }
}
