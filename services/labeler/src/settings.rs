//! What the labeler is told: whose data is whose, and what may be kept of it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::units::{Secret, Size};
use spanloom_dialects::{DialectSettings, ProjectDialectSettings};
use spanloom_model::Tenant;

/// Gathered from the top level of the settings.
#[derive(Clone, Debug)]
pub struct LabelerSettings {
    pub tenancy: TenancySettings,
    pub content: ContentSettings,
    pub projects: BTreeMap<String, ProjectSettings>,
    pub entities: Option<PathBuf>,
    pub dialects: DialectSettings,
    pub hash_key: Option<Secret>,
    pub max_request_bytes: Size,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenancySettings {
    /// The organization of data that names none.
    pub organization: String,
    /// The project of data that names none.
    pub project: String,
    /// Input topic to `project` or `organization/project`. It overrules all that a record says.
    pub topics: BTreeMap<String, String>,
    /// The Kafka record header that names the organization.
    pub organization_header: Option<String>,
    /// The Kafka record header that names the project.
    pub project_header: Option<String>,
    /// The resource attribute that names the organization.
    pub organization_attribute: Option<String>,
    /// The resource attribute that names the project.
    pub project_attribute: Option<String>,
}

impl Default for TenancySettings {
    fn default() -> Self {
        Self {
            organization: Tenant::DEFAULT_NAME.into(),
            project: Tenant::DEFAULT_NAME.into(),
            topics: BTreeMap::new(),
            organization_header: None,
            project_header: None,
            organization_attribute: None,
            project_attribute: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum ContentMode {
    #[default]
    Keep,
    Redact,
    Drop,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ContentSettings {
    /// `keep`, `redact` or `drop`.
    pub mode: ContentMode,
    /// Regular expressions to redact, beside the built-in ones.
    pub patterns: Vec<String>,
    /// Attributes to remove in any mode. `*` stands for any text.
    pub drop_attributes: Vec<String>,
    /// Under `keep`, still take keys, tokens and passwords out of exceptions.
    pub scrub_exceptions: bool,
}

impl Default for ContentSettings {
    fn default() -> Self {
        Self { mode: ContentMode::Keep, patterns: Vec::new(), drop_attributes: Vec::new(), scrub_exceptions: true }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ProjectSettings {
    /// The project's content policy, in place of the general one.
    pub content: Option<ContentSettings>,
    /// The project's entity catalog, in place of the general one.
    pub entities: Option<PathBuf>,
    pub dialects: ProjectDialectSettings,
}
