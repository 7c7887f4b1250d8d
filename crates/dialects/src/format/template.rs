//! The text that a framework puts around what people say and are told.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::words::check_length;
use super::{Key, Many};

const TAKEN: &str = "(*)";

/// Of several templates that fit a text, the first counts.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Templates")]
pub(crate) struct TemplateRules {
    /// User messages, in which `(*)` is what the person said. One without `(*)` stays as it is.
    pub questions: Many<Template>,
    /// Replies, in which `(*)` is what the person was told.
    pub replies: Many<Template>,
    /// Texts that the framework adds and nobody said. They are left out.
    pub fillers: Many<Template>,
    /// How the prompt of one of the framework's own calls opens.
    pub side_calls: Many<Template>,
    /// Tools through which a model gives its answer, each with the arguments that may hold it. In a tool's name, `*` stands for anything.
    pub answer_tools: BTreeMap<String, Many<Key>>,
}

/// A whole text without the space around it, in which `*` stands for anything and `(*)` for the part to keep.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", inline)]
pub(crate) struct Template {
    /// What stands between the stars. There is one more than there are stars.
    literals: Vec<String>,
    /// Which star is the `(*)`.
    taken: Option<usize>,
}

impl Template {
    /// The part to keep, which without a `(*)` is all of it. Each star takes as little as it can, but a last
    /// `(*)` takes all up to the end.
    pub fn find<'t>(&self, text: &'t str) -> Option<&'t str> {
        let (first, later) = self.literals.split_first()?;
        // Each message is tried on dozens of templates, and nearly all differ at once.
        if first.bytes().next().is_some_and(|byte| text.as_bytes().first() != Some(&byte)) {
            return None;
        }
        let mut rest = text.strip_prefix(first.as_str())?;
        let mut kept = text;
        for (star, literal) in later.iter().enumerate() {
            let takes_rest = star + 1 == later.len() && (literal.is_empty() || self.taken == Some(star));
            let (covered, after) = if takes_rest {
                (rest.strip_suffix(literal.as_str())?, "")
            } else {
                rest.split_once(literal.as_str())?
            };
            if self.taken == Some(star) {
                kept = covered;
            }
            rest = after;
        }
        rest.is_empty().then_some(kept)
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_length(&text)?;
        if text.trim() != text {
            return Err(format!("{text:?} has space around it, and is compared with text that has none"));
        }
        if text.matches(TAKEN).count() > 1 {
            return Err(format!("{text:?} has more than one `(*)`"));
        }
        let taken = text.split_once(TAKEN).map(|(before, _)| before.matches('*').count());
        Ok(Self { literals: text.replace(TAKEN, "*").split('*').map(String::from).collect(), taken })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_finds_the_part_to_keep() {
        let cases = [
            ("Task: (*)", "Task: dig", Some("dig")),
            ("Task: (*)", "My Task: dig", None),
            ("Notes:*\nQ: (*)\nA:", "Notes: a\nQ: why?\nA: b\nA:", Some("why?\nA: b")),
            ("Q: (*)\nRules*", "Q: why?\nRules 1\nRules 2", Some("why?")),
            ("<a>*</a>", "<a>é</a>", Some("<a>é</a>")),
            ("<a>*</a>", "<a>x</a> Why? <a>y</a>", None),
            ("<a>*<a>", "<a>", None),
            ("Go on.", "Go on.", Some("Go on.")),
            ("Go on.", "Go on. Now.", None),
        ];
        for (template, text, expected) in cases {
            assert_eq!(Template::try_from(template.to_owned()).unwrap().find(text), expected, "{template} on {text}");
        }
    }

    #[test]
    fn a_template_that_could_not_work_is_refused() {
        for template in ["", "(*) and (*)", "\nTask: (*)"] {
            assert!(Template::try_from(template.to_owned()).is_err(), "{template:?}");
        }
    }
}
