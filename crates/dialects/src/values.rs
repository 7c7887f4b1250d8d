//! Which values count as absent, and how a value becomes an ID or a name.

use spanloom_model::text::bounded_name;
use spanloom_otlp::Value;

use crate::field::Field;
use crate::node::Node;

#[inline]
pub(crate) fn is_blank(node: Node<'_>, field: Field) -> bool {
    match node {
        Node::Value(value) if field.is_content() => matches!(value, Value::Empty | Value::Text("")),
        Node::Value(value) => is_blank_value(value),
        Node::Json(json) if field.is_content() => json == "\"\"",
        Node::Json(json) => is_placeholder(unquoted(json)),
    }
}

#[inline]
pub(crate) fn is_blank_value(value: Value<'_>) -> bool {
    match value {
        Value::Empty => true,
        Value::Text(text) => is_placeholder(text),
        _ => false,
    }
}

/// What a missing value becomes when a program prints it. As an ID it would join strangers.
#[inline]
fn is_placeholder(text: &str) -> bool {
    // Most text is ruled out by its first byte, which is quicker than trimming it.
    let starts_otherwise =
        text.bytes().next().is_some_and(|byte| byte.is_ascii_alphanumeric() && !b"Nnu".contains(&byte));
    !starts_otherwise && matches!(text.trim(), "" | "None" | "null" | "undefined" | "\"\"" | "__REDACTED__")
}

/// Some libraries write every value as JSON, so that text comes in quotes.
pub(crate) fn unquoted(text: &str) -> &str {
    let is_wrapping = |byte: &u8| matches!(byte, b'"' | b' ');
    let bytes = text.as_bytes();
    if bytes.first().is_some_and(is_wrapping) || bytes.last().is_some_and(is_wrapping) {
        text.trim_matches(['"', ' '])
    } else {
        text
    }
}

/// An ID or name: text or a number, bounded, and out of its JSON quotes.
pub(crate) fn name_of(node: Node<'_>) -> String {
    let text = match node {
        Node::Value(Value::Text(text)) if text.starts_with('"') && text.ends_with('"') => Node::Json(text).text(),
        _ => node.scalar(),
    };
    text.filter(|text| !is_placeholder(text)).map(|text| bounded_name(text.trim())).unwrap_or_default()
}
