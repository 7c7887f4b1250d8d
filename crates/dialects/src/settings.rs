//! The `dialects` section of the settings.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::field::Field;

const MAX_LIST_LENGTH: usize = 100;

/// How telemetry is read. Attributes named here win over those of any library, and the first that is present counts.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DialectSettings {
    /// Dialect files of your own, for every project. The earlier wins, and all win over the built-in dialects.
    pub files: Vec<PathBuf>,
    /// Your own attributes that hold the user's ID.
    pub user_attributes: Vec<String>,
    /// Your own attributes that hold the ID of a visitor who has not signed in.
    pub anonymous_attributes: Vec<String>,
    /// Your own attributes that hold the ID of a visit or job.
    pub session_attributes: Vec<String>,
    /// Your own attributes that hold the conversation's ID.
    pub conversation_attributes: Vec<String>,
    /// Your own attributes that hold the ID of a task, beside `app.task.id`.
    pub task_attributes: Vec<String>,
    /// Also read `gen_ai.task.id`. Some libraries write a new one for every step.
    pub gen_ai_task_id: bool,
    /// Whether a session ID also names the conversation. Unset, it does where "session" is the library's word for a
    /// chat thread.
    pub session_is_conversation: Option<bool>,
    /// Conversation IDs that a library may invent for each trace, where `*` stands for any text. They tie their
    /// traces together, and other evidence may join further traces.
    pub minted_id_patterns: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ProjectDialectSettings {
    /// Dialect files for this project alone. They win over those in `dialects.files`, which count too.
    pub files: Vec<PathBuf>,
}

/// A setting that names the user's own attributes for a field.
pub(crate) struct AttributeList<'a> {
    pub setting: &'static str,
    pub keys: &'a [String],
    pub field: Field,
}

impl Default for DialectSettings {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            user_attributes: Vec::new(),
            anonymous_attributes: Vec::new(),
            session_attributes: Vec::new(),
            conversation_attributes: Vec::new(),
            task_attributes: Vec::new(),
            gen_ai_task_id: false,
            session_is_conversation: None,
            minted_id_patterns: vec!["intro_conv_*".into(), "resp_*".into()],
        }
    }
}

impl DialectSettings {
    pub fn check(&self) -> Result<(), String> {
        let attribute_lists = self.attribute_lists().map(|list| (list.setting, list.keys));
        for (name, list) in attribute_lists.into_iter().chain([("minted_id_patterns", &self.minted_id_patterns[..])]) {
            if list.len() > MAX_LIST_LENGTH {
                return Err(format!("{name} has {} entries, and the limit is {MAX_LIST_LENGTH}", list.len()));
            }
            if let Some(entry) = list.iter().find(|entry| entry.is_empty() || entry.trim() != *entry) {
                return Err(format!("{name} has an entry that is empty or has spaces around it: {entry:?}"));
            }
        }
        Ok(())
    }

    pub(crate) fn attribute_lists(&self) -> [AttributeList<'_>; 5] {
        [
            ("user_attributes", &self.user_attributes, Field::User),
            ("anonymous_attributes", &self.anonymous_attributes, Field::Anonymous),
            ("session_attributes", &self.session_attributes, Field::Session),
            ("conversation_attributes", &self.conversation_attributes, Field::Conversation),
            ("task_attributes", &self.task_attributes, Field::Task),
        ]
        .map(|(setting, keys, field)| AttributeList { setting, keys, field })
    }
}
