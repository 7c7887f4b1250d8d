//! Decides which labels a new row may have, and what it is folded into otherwise.
//!
//! There are two steps. A project or label value past its limit becomes the overflow value. If the row then still
//! finds no lines in the [`Budget`], its observations go to the project's fallback row, in which every label has
//! overflowed. So totals are always exact.

use foldhash::HashMap;

use crate::budget::Budget;
use crate::key;
use crate::label::{Label, OVERFLOW};
use crate::settings::MetricsSettings;
use crate::tables::Table;

/// The start of the key for all projects past `max_projects`.
pub const OVERFLOW_PROJECT: &str = "__overflow__\0__overflow__\0";

/// A label that lost its value, and the setting that caused it.
#[derive(Clone, Copy)]
pub struct Overflow {
    /// `None` for the project.
    pub label: Option<Label>,
    pub cap: &'static str,
}

pub struct Admission {
    max_projects: usize,
    max_label_values: usize,
    dimensions: Vec<String>,
    budget: Budget,
    projects: HashMap<Box<str>, Project>,
}

struct Project {
    rows: usize,
    lines: usize,
    /// For each label, how many rows have each value.
    values: [HashMap<Box<str>, usize>; Label::FROM_SENDERS],
}

impl Default for Project {
    fn default() -> Self {
        Self { rows: 0, lines: 0, values: std::array::from_fn(|_| HashMap::default()) }
    }
}

impl Admission {
    pub fn new(settings: &MetricsSettings) -> Self {
        Self {
            max_projects: Budget::projects_with_room(settings),
            dimensions: settings.dimensions.clone(),
            max_label_values: settings.max_label_values,
            budget: Budget::new(settings),
            projects: HashMap::from_iter([(OVERFLOW_PROJECT.into(), Project::default())]),
        }
    }

    /// Writes `key` to `folded`, with the overflow value for a project or label value that is past its limit.
    pub fn fold_values(&self, table: Table, key: &str, folded: &mut String, overflows: &mut Vec<Overflow>) {
        let (mut project, values) = key::split(key);
        if self.projects.len() > self.max_projects && !self.projects.contains_key(project) {
            project = OVERFLOW_PROJECT;
            overflows.push(Overflow { label: None, cap: "max_projects" });
        }
        folded.push_str(project);
        let project = self.projects.get(project);
        for (&label, value) in table.labels().iter().zip(key::values(values)) {
            let known = project.filter(|_| label.is_limited(value)).map(|project| &project.values[label as usize]);
            if known.is_some_and(|known| known.len() >= self.max_label_values && !known.contains_key(value)) {
                overflows.push(Overflow { label: Some(label), cap: "max_label_values" });
                key::push(folded, OVERFLOW);
            } else {
                key::push(folded, value);
            }
        }
    }

    /// Registers a new row whose key has been through [`Self::fold_values`], and returns the lines charged for it.
    /// With no room, names the label that has the most values. A fallback row is never refused.
    pub fn admit(&mut self, table: Table, key: &str) -> Result<usize, Overflow> {
        let (name, values) = key::split(key);
        let labels = || table.labels().iter().copied().zip(key::values(values));
        let project = match self.projects.get_mut(name) {
            Some(project) => project,
            None => self.projects.entry(name.into()).or_default(),
        };
        let is_fallback = labels().all(|(label, value)| label.fallback_value(value) == value);
        let charge =
            if is_fallback { 0 } else { self.budget.lines_charged(table, label_bytes(table, key, &self.dimensions)) };
        if !self.budget.take(&mut project.lines, charge) {
            let value_count = |label: &&Label| project.values.get(**label as usize).map_or(0, HashMap::len);
            let label = table.labels().iter().max_by_key(value_count).copied();
            return Err(Overflow { label, cap: "max_lines" });
        }
        project.rows += 1;
        for (label, value) in labels().filter(|(label, value)| label.is_limited(value)) {
            *project.values[label as usize].entry(value.into()).or_default() += 1;
        }
        Ok(charge)
    }

    /// Of the label that an overflow is counted under.
    pub fn label_name(&self, overflow: Overflow) -> &str {
        overflow.label.map_or("project", |label| label.name(&self.dimensions))
    }

    /// Gives back what [`Self::admit`] took.
    pub fn release(&mut self, table: Table, key: &str, charge: usize) {
        let (name, values) = key::split(key);
        let Some(project) = self.projects.get_mut(name) else { return };
        self.budget.give_back(&mut project.lines, charge);
        for (&label, value) in table.labels().iter().zip(key::values(values)) {
            let Some(known) = project.values.get_mut(label as usize) else { continue };
            match known.get_mut(value) {
                Some(rows) if *rows > 1 => *rows -= 1,
                _ => drop(known.remove(value)),
            }
        }
        project.rows -= 1;
        if project.rows == 0 && name != OVERFLOW_PROJECT {
            self.projects.remove(name);
        }
    }
}

/// Writes the key of the fallback row that takes these `values` in `project`.
pub fn write_fallback_key(table: Table, project: &str, values: &str, folded: &mut String) {
    folded.push_str(project);
    for (label, value) in table.labels().iter().zip(key::values(values)) {
        key::push(folded, label.fallback_value(value));
    }
}

/// About how long the labels are in a scrape.
fn label_bytes(table: Table, key: &str, dimensions: &[String]) -> usize {
    let values = key::values(key::split(key).1);
    let present = table.labels().iter().zip(values).filter(|(_, value)| !value.is_empty());
    let names: usize = present.map(|(label, _)| label.name(dimensions).len() + r#"="""#.len()).sum();
    let escapes = key.bytes().filter(|byte| matches!(byte, b'\\' | b'"' | b'\n')).count();
    key.len() + names + escapes
}
