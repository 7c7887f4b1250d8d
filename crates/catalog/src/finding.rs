//! What is wrong with a catalog, and where.

use std::fmt;
use std::path::PathBuf;

const MAX_ERRORS_SHOWN: usize = 50;

#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
pub struct Finding {
    pub line: Option<u64>,
    pub entity: Option<String>,
    pub message: String,
}

impl Finding {
    pub(crate) fn about_file(message: impl Into<String>) -> Self {
        Self { message: message.into(), ..Self::default() }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(formatter, "line {line}: ")?;
        }
        if let Some(entity) = &self.entity {
            write!(formatter, "entity {entity:?}: ")?;
        }
        formatter.write_str(&self.message)
    }
}

/// A catalog with any error is refused whole.
#[derive(Debug, thiserror::Error)]
pub struct CatalogError {
    pub path: PathBuf,
    pub errors: Vec<Finding>,
}

impl fmt::Display for CatalogError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the entity catalog {} cannot be used:", self.path.display())?;
        let separator = if self.errors.len() == 1 { " " } else { "\n  " };
        self.errors.iter().take(MAX_ERRORS_SHOWN).try_for_each(|error| write!(formatter, "{separator}{error}"))?;
        match self.errors.len().saturating_sub(MAX_ERRORS_SHOWN) {
            0 => Ok(()),
            more => write!(formatter, "{separator}and {more} more"),
        }
    }
}

/// The mistakes in one entity, each with the field that it is in.
#[derive(Default)]
pub(crate) struct Mistakes(pub Vec<(&'static str, String)>);

impl Mistakes {
    pub fn add(&mut self, field: &'static str, message: impl Into<String>) {
        self.0.push((field, message.into()));
    }

    pub fn require<'a>(&mut self, field: &'static str, value: &'a Option<String>) -> Option<&'a str> {
        let value = crate::format::given(value);
        if value.is_none() {
            self.add(field, format!("`{field}` is missing"));
        }
        value
    }

    pub fn choose<T: Copy>(&mut self, field: &'static str, written: &str, choices: &[(&str, T)]) -> Option<T> {
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(written.trim()));
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.add(field, format!("{written:?} in `{field}` is not one of {}", names.join(", ")));
        }
        chosen.map(|(_, choice)| *choice)
    }
}
