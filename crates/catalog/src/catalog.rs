//! A whole catalog.

use std::collections::BTreeMap;
use std::path::Path;

use foldhash::{HashMap, HashSet};
use spanloom_config::watch::{Content, read_content};
use spanloom_dialects::regexes::RegexSet;
use spanloom_otlp::Span;

use crate::entity::Entity;
use crate::finding::{CatalogError, Finding};
use crate::format::{Export, VERSION};
use crate::rules::Rules;
use crate::{hidden, read};

/// The default has no entities.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    entities: Vec<Entity>,
    rules: Rules,
    content_keys: HashSet<Box<str>>,
    content_patterns: RegexSet,
    unknown_fields: Vec<Finding>,
}

/// Where an import puts the entities that are new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    First,
    Last,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Imported {
    pub added: usize,
    pub updated: usize,
    pub unchanged: usize,
}

impl std::ops::AddAssign for Imported {
    fn add_assign(&mut self, more: Self) {
        self.added += more.added;
        self.updated += more.updated;
        self.unchanged += more.unchanged;
    }
}

impl Catalog {
    pub fn load(path: &Path) -> Result<Self, CatalogError> {
        Self::from_file(path, &read_content(path))
    }

    pub(crate) fn from_file(path: &Path, content: &Content) -> Result<Self, CatalogError> {
        let catalog = match content {
            Ok(text) => Self::parse(text),
            Err(problem) => Err(vec![Finding::about_file(problem)]),
        };
        catalog.map_err(|errors| CatalogError { path: path.into(), errors })
    }

    pub fn parse(yaml: &str) -> Result<Self, Vec<Finding>> {
        let (entities, unknown_fields) = read::entities(yaml)?;
        Ok(Self { unknown_fields, ..Self::new(entities).map_err(|finding| vec![finding])? })
    }

    pub(crate) fn new(entities: Vec<Entity>) -> Result<Self, Finding> {
        let message_rules = || entities.iter().filter_map(|entity| entity.message_rule.as_ref());
        let content_keys = message_rules().flat_map(|rule| rule.keys()).map(Box::from).collect();
        let distinct_patterns: BTreeMap<_, _> =
            message_rules().flat_map(|rule| rule.regexes()).map(|pattern| (&pattern.source, pattern)).collect();
        let content_patterns = RegexSet::new(distinct_patterns.into_values().cloned().collect());
        let content_patterns = content_patterns.map_err(Finding::about_file)?;
        let rules = Rules::new(&entities).map_err(Finding::about_file)?;
        Ok(Self { entities, rules, content_keys, content_patterns, unknown_fields: Vec::new() })
    }

    /// In the order in which they are tried.
    pub fn entities(&self) -> &[Entity] {
        &self.entities
    }

    /// The first entity whose rule takes the span.
    pub fn label(&self, span: &Span<'_>) -> Option<&Entity> {
        self.entities.get(self.first_rule(span)?)
    }

    /// The place of that entity in [`Self::entities`].
    pub fn first_rule(&self, span: &Span<'_>) -> Option<usize> {
        self.rules.first(&span.attributes)
    }

    /// Whether a message rule names the key.
    pub fn is_content_key(&self, key: &str) -> bool {
        self.content_keys.contains(key) || self.content_patterns.matches(key).next().is_some()
    }

    /// What is allowed but probably a mistake, in the order of the file.
    pub fn warnings(&self) -> Vec<Finding> {
        let mut warnings = self.unknown_fields.clone();
        warnings.extend(hidden::warnings(&self.entities, &self.rules));
        let mut owners = HashMap::default();
        for entity in &self.entities {
            if entity.message_rule.as_ref().is_some_and(|rule| rule.is_empty()) {
                warnings.push(entity.finding("`messageMatching` names no attribute for its `type`".into()));
            }
            if let Some(other) = entity.external_id().and_then(|id| owners.insert(id, entity)) {
                warnings.push(entity.finding(format!("has the same `externalId` as {}", other.mention())));
            }
        }
        if self.entities.is_empty() {
            warnings.push(Finding::about_file("there are no entities, so no span is labelled"));
        }
        warnings.sort_by_key(|warning| warning.line);
        warnings
    }

    /// Adds the entities of `other`. One with a known `externalId` replaces its namesake in place.
    pub fn import(&mut self, other: &Self, placement: Placement) -> Result<Imported, Finding> {
        let mut entities = self.entities.clone();
        let mut counts = Imported::default();
        for entity in &other.entities {
            let same = entities.iter_mut().find(|known| match entity.external_id() {
                Some(id) => known.external_id() == Some(id),
                None => known.definition == entity.definition,
            });
            match same {
                Some(known) if known.definition == entity.definition => counts.unchanged += 1,
                Some(known) => {
                    known.clone_from(entity);
                    counts.updated += 1;
                }
                None => {
                    let place = if placement == Placement::First { counts.added } else { entities.len() };
                    entities.insert(place, entity.clone());
                    counts.added += 1;
                }
            }
        }
        *self = Self::new(entities)?;
        Ok(counts)
    }

    pub fn to_yaml(&self) -> Result<String, Finding> {
        let entities = self.entities.iter().map(|entity| &entity.definition).collect();
        let options = serde_saphyr::ser_options! { compact_list_indent: false, prefer_block_scalars: false };
        serde_saphyr::to_string_with_options(&Export { version: VERSION, entities }, options)
            .map_err(|error| Finding::about_file(error.to_string()))
    }
}
