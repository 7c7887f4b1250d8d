//! Which attributes hold names, IDs and counts, and not what users and models wrote.

use std::sync::Arc;

use foldhash::HashSet;

use crate::field::Field;
use crate::format::{self, Key};
use crate::pattern_index::PatternIndex;
use crate::{Dialect, DialectSettings};

#[derive(Debug, Default)]
pub(crate) struct HarmlessKeys {
    /// A fact or the operation is the whole value of these.
    read_whole: HashSet<String>,
    /// Some source reads only a part of these, so the rest of them may be anything.
    read_in_part: HashSet<String>,
    listed: PatternIndex<()>,
}

impl HarmlessKeys {
    pub fn new(settings: &DialectSettings, dialects: &[Arc<Dialect>]) -> Self {
        let mut keys = Self::default();
        for list in settings.attribute_lists() {
            keys.read_whole.extend(list.keys.iter().cloned());
        }
        for dialect in dialects {
            keys.add_dialect(dialect);
        }
        keys.add_metadata(dialects);
        keys
    }

    fn add_dialect(&mut self, dialect: &Dialect) {
        for pattern in dialect.harmless.iter() {
            self.listed.insert(pattern, ());
        }
        self.read_whole.extend(dialect.operation.attributes.iter().map(|key| key.as_str().to_owned()));
        let of_events = dialect.events.iter().flat_map(|event| format::sources(&event.facts, &event.messages));
        for (field, source) in dialect.sources().chain(of_events) {
            let is_whole = !source.is_partial() && is_harmless(field);
            let keys = if is_whole { &mut self.read_whole } else { &mut self.read_in_part };
            keys.extend(source.key().map(String::from));
        }
    }

    /// Only the keys that stand for a fact. The app's other metadata may be anything.
    fn add_metadata(&mut self, dialects: &[Arc<Dialect>]) {
        let by_field = dialects.iter().flat_map(|dialect| &dialect.metadata.names);
        let names: Vec<&Key> =
            by_field.filter(|(field, _)| is_harmless(**field)).flat_map(|(_, names)| names.iter()).collect();
        for prefix in dialects.iter().flat_map(|dialect| dialect.metadata.prefixes.iter()) {
            self.read_whole.extend(names.iter().map(|name| format!("{}{}", prefix.as_str(), name.as_str())));
        }
    }

    pub fn contains(&self, key: &str) -> bool {
        (self.read_whole.contains(key) && !self.read_in_part.contains(key)) || self.listed.matches(key)
    }
}

/// An object of usage counts as harmless, since the policy lets an object through only if it has no text in it.
fn is_harmless(field: Field) -> bool {
    !field.is_content() && !matches!(field, Field::Metadata | Field::WorkflowDescription)
}
