//! The dialects that come with Spanloom. To add one, write its file in `libraries/` and list it here.

use std::sync::{Arc, LazyLock};

use crate::Dialect;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../libraries/", $name, ".yaml")))),*]
    };
}

/// The name and text of each file. Where dialects disagree about a span, the earlier wins.
pub const BUILT_IN_FILES: &[(&str, &str)] = files![
    "claude_code",
    "common",
    "langsmith",
    "litellm",
    "codex",
    "gemini_cli",
    "crewai",
    "beeai",
    "mastra",
    "otel",
    "introspection",
    "axiom",
    "vercel",
    "openinference",
    "openllmetry",
    "openlit",
    "pydantic_ai",
    "logfire",
    "adk",
    "strands",
    "langfuse",
    "mlflow",
    "any_agent",
    "aws",
    "genkit",
    "haystack",
    "mcp",
    "microsoft",
    "monocle",
    "spring_ai",
    "baggage",
    "prompts",
];

pub(crate) static BUILT_IN: LazyLock<Vec<Arc<Dialect>>> = LazyLock::new(|| {
    let parse = |(name, yaml): &(&str, &str)| {
        Arc::new(Dialect::parse(yaml).unwrap_or_else(|mistake| panic!("the built-in dialect {name}: {mistake}")))
    };
    BUILT_IN_FILES.iter().map(parse).collect()
});
