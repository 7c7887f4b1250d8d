//! Paths into JSON and into structured OTLP values.

use schemars::JsonSchema;
use serde::Deserialize;
use spanloom_otlp::Value;

use super::words::check_length;
use crate::node::Node;

/// A path such as `usage.input`, `choices[0].text`, `steps[-1]` or `tags["app.user"]`. `$` is the whole value.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", rename = "Path")]
pub(crate) struct JsonPath {
    pub text: String,
    /// Each is a key in an object, or an index in a list.
    steps: Vec<String>,
}

impl JsonPath {
    pub fn find<'a>(&self, root: Node<'a>) -> Option<Node<'a>> {
        let mut node = root;
        for step in &self.steps {
            // Most SDKs cannot nest attributes, so a structured value may hold JSON text at any level.
            let container = node.as_document();
            node = match container.list() {
                Some(list) => item(&list.items, step)?,
                None => container.object()?.get(step)?,
            };
        }
        Some(node)
    }

    /// Also finds a number in Python's text for a dict.
    pub fn find_in_attribute<'a>(&self, value: Value<'a>) -> Option<Node<'a>> {
        match Node::python_as_json(value) {
            Some(json) => Some(Node::Value(Value::Double(self.find(Node::Json(&json))?.number()?))),
            None => self.find(Node::Value(value)),
        }
    }
}

/// A negative index counts from the end.
fn item<'a>(items: &[Node<'a>], index: &str) -> Option<Node<'a>> {
    let index = match index.strip_prefix('-') {
        Some(from_end) => items.len().checked_sub(from_end.parse().ok()?)?,
        None => index.parse().ok()?,
    };
    items.get(index).copied()
}

impl TryFrom<String> for JsonPath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_length(&text)?;
        match steps(&text) {
            Some(steps) => Ok(Self { text, steps }),
            None => Err(format!(
                r#"{text:?} is not a path such as usage.input, choices[0].text or tags["app.user"]; there are no wildcards or filters"#
            )),
        }
    }
}

fn steps(path: &str) -> Option<Vec<String>> {
    let is_after_root = |rest: &&str| rest.is_empty() || rest.starts_with(['.', '[']);
    let mut rest = path.strip_prefix('$').filter(is_after_root).unwrap_or(path);
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, after) = match rest.strip_prefix('[') {
            Some(inside) => bracketed(inside)?,
            None => {
                let key = rest.strip_prefix('.').unwrap_or(rest);
                let (step, after) = key.split_at(key.find(['.', '[']).unwrap_or(key.len()));
                if step.is_empty() || step.contains(['*', ']']) || step.starts_with('/') {
                    return None;
                }
                (step, after)
            }
        };
        steps.push(step.to_owned());
        rest = after;
    }
    Some(steps)
}

/// A quoted key or an index, and what follows its `]`.
fn bracketed(inside: &str) -> Option<(&str, &str)> {
    if let Some(quote) = inside.chars().next().filter(|first| matches!(first, '"' | '\'')) {
        let (key, after) = inside[1..].split_once(quote)?;
        return Some((key, after.strip_prefix(']')?));
    }
    inside.split_once(']').filter(|(index, _)| index.parse::<i64>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_finds_its_value_or_nothing() {
        let json =
            r#"{"a": {"b": [1, {"c": "x"}, 3], "7": "key"}, "d.e": true, "none": null, "$ref": 4, "cut": {"f": 5,"#;
        let cases = [
            ("a.b[0]", Some("1")),
            ("$.a.b.1.c", Some("x")),
            ("a.b[-1]", Some("3")),
            ("a.7", Some("key")),
            (r#"["d.e"]"#, Some("true")),
            ("$['d.e']", Some("true")),
            ("$ref", Some("4")),
            ("cut.f", Some("5")),
            ("a.b[3]", None),
            ("a.b[-4]", None),
            ("a.b.c", None),
            ("d.e", None),
            ("none", None),
        ];
        for (path, expected) in cases {
            let found = JsonPath::try_from(path.to_owned()).unwrap().find_in_attribute(Value::Text(json));
            assert_eq!(found.map(Node::to_text).as_deref(), expected, "{path}");
        }
    }

    #[test]
    fn what_is_no_path_is_refused() {
        for path in ["", "a..b", "a.", "a[*]", "a.*", "a[b]", "a[0", "a[\"b]", "/a/b", "a[?(@.b)]"] {
            assert!(JsonPath::try_from(path.to_owned()).is_err(), "{path}");
        }
    }
}
