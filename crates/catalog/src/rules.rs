//! Finds a span's first rule with one look-up for each attribute, however many rules there are.

use foldhash::HashMap;
use spanloom_dialects::regexes::RegexSet;
use spanloom_otlp::{Attribute, Value};

use crate::entity::{Entity, Test};

/// Rules are known by their place in the catalog.
#[derive(Clone, Debug, Default)]
pub struct Rules(HashMap<Box<str>, AttributeRules>);

#[derive(Clone, Debug, Default)]
struct AttributeRules {
    values: HashMap<Box<str>, usize>,
    patterns: RegexSet,
    /// The rule of each pattern.
    pattern_rules: Vec<usize>,
}

impl Rules {
    pub fn new(entities: &[Entity]) -> Result<Self, String> {
        let mut rules: HashMap<Box<str>, AttributeRules> = HashMap::default();
        let mut patterns: HashMap<&str, Vec<_>> = HashMap::default();
        for (place, entity) in entities.iter().enumerate() {
            let rules = rules.entry(entity.attribute.as_str().into()).or_default();
            match &entity.test {
                Test::Equals(value) => {
                    rules.values.entry(value.as_str().into()).or_insert(place);
                }
                Test::Matches(pattern) => {
                    rules.pattern_rules.push(place);
                    patterns.entry(&entity.attribute).or_default().push(pattern.clone());
                }
            }
        }
        for (key, rules) in &mut rules {
            if let Some(patterns) = patterns.remove(&**key) {
                rules.patterns = RegexSet::new(patterns).map_err(|problem| format!("on {key}, {problem}"))?;
            }
        }
        Ok(Self(rules))
    }

    pub fn first(&self, attributes: &[Attribute<'_>]) -> Option<usize> {
        let first_on = |attribute: &Attribute<'_>| {
            let rules = self.0.get(attribute.key).filter(|_| attribute.value != Value::Empty)?;
            let text = attribute.value.to_text();
            let by_value = rules.values.get(&*text).copied();
            if by_value.is_some_and(|place| rules.pattern_rules.first().is_none_or(|first| place < *first)) {
                return by_value;
            }
            by_value.into_iter().chain(rules.by_pattern(&text).next()).min()
        };
        attributes.iter().filter_map(first_on).min()
    }

    /// Every rule that takes `text` under `key`, but for repeats of one value.
    pub fn all(&self, key: &str, text: &str) -> Vec<usize> {
        let Some(rules) = self.0.get(key) else { return Vec::new() };
        rules.values.get(text).copied().into_iter().chain(rules.by_pattern(text)).collect()
    }
}

impl AttributeRules {
    fn by_pattern<'a>(&'a self, text: &'a str) -> impl Iterator<Item = usize> + 'a {
        self.patterns.matches(text).map(|pattern| self.pattern_rules[pattern])
    }
}
