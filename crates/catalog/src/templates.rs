//! The built-in catalogs. They have no message rules, because the dialects read these libraries' messages.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::Catalog;

pub const TEMPLATE_NAMES: [&str; 7] =
    ["opentelemetry", "openinference", "openllmetry", "openlit", "vercel", "langfuse", "mlflow"];
const TEMPLATES: [&str; 7] = [
    include_str!("../templates/opentelemetry.yaml"),
    include_str!("../templates/openinference.yaml"),
    include_str!("../templates/openllmetry.yaml"),
    include_str!("../templates/openlit.yaml"),
    include_str!("../templates/vercel.yaml"),
    include_str!("../templates/langfuse.yaml"),
    include_str!("../templates/mlflow.yaml"),
];

static COMBINED: LazyLock<Catalog> = LazyLock::new(|| {
    let templates: Vec<_> = TEMPLATE_NAMES.into_iter().filter_map(Catalog::template).collect();
    let mut seen = HashSet::new();
    let distinct = templates.iter().flat_map(Catalog::entities).filter(|entity| seen.insert(entity.rule()));
    Catalog::new(distinct.cloned().collect()).expect("the templates fit together")
});

impl Catalog {
    /// All templates together: what applies when there is no catalog.
    pub fn templates() -> Self {
        COMBINED.clone()
    }

    /// One of [`TEMPLATE_NAMES`].
    pub fn template(name: &str) -> Option<Self> {
        let (_, yaml) = TEMPLATE_NAMES.iter().zip(TEMPLATES).find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(Self::parse(yaml).expect("the templates are valid"))
    }
}
