//! The names of the service's keys in the store, and of the fields in its maps.

use serde::{Deserialize, Serialize};
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_store::{Key, Keyspace};

use crate::sentiment::Sentiment;

/// A conversation as its records name it, before any merge.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ConversationRef {
    pub tenant: Tenant,
    pub id: String,
}

impl ConversationRef {
    pub fn new(tenant: &Tenant, id: &str) -> Self {
        Self { tenant: tenant.clone(), id: id.to_owned() }
    }
}

/// A list of a project's conversations, by their latest activity. The variants are ordered from the list that is
/// likely to be shortest, since a request with several filters walks the first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum List {
    Session(String),
    /// By user ID or anonymous ID.
    Person(String),
    Sentiment(Sentiment),
    Error,
    Feedback,
    Entity(String),
    Agent(String),
    Dimension {
        name: String,
        value: String,
    },
    Service(String),
    All,
}

/// The first byte of a field's name.
pub(crate) mod tag {
    pub const TOTALS: u8 = b'l';
    pub const TURN: u8 = b'r';
    pub const FEEDBACK: u8 = b'f';
    pub const TRACE: u8 = b't';
    pub const SPAN: u8 = b's';
    pub const PROMPT: u8 = b'p';
    pub const AMENDMENT: u8 = b'a';
    pub const SUBTOTAL: u8 = b'+';
    pub const MERGED_INTO: u8 = b'>';
    pub const MERGED_FROM: u8 = b'<';
}

pub(crate) type Field = (Vec<u8>, Vec<u8>);

pub(crate) fn field_name(tag: u8, id: &[u8]) -> Vec<u8> {
    [&[tag], id].concat()
}

#[derive(Clone)]
pub(crate) struct Keys {
    pub keyspace: Keyspace,
}

impl Keys {
    fn key(&self, kind: &str, tenant: &Tenant, group: &str, name: &[u8]) -> Key {
        let parts = [tenant.organization.as_bytes(), tenant.project.as_bytes(), group.as_bytes(), name];
        self.keyspace.key(kind, Digest::of(&parts))
    }

    /// A map of a conversation's turns, feedback and traces, with their totals.
    pub fn entries(&self, conversation: &ConversationRef) -> Key {
        self.key("view-entries", &conversation.tenant, "", conversation.id.as_bytes())
    }

    /// A map of the merges that concern a conversation.
    pub fn links(&self, conversation: &ConversationRef) -> Key {
        self.key("view-links", &conversation.tenant, "", conversation.id.as_bytes())
    }

    /// A map of a conversation's messages by their digests.
    pub fn messages(&self, conversation: &ConversationRef) -> Key {
        self.key("view-messages", &conversation.tenant, "conversation", conversation.id.as_bytes())
    }

    /// The map that holds a call's messages. A call outside any conversation keeps them with its trace.
    pub fn messages_of_call(&self, tenant: &Tenant, conversation: Option<&str>, trace: TraceId) -> Key {
        match conversation {
            Some(id) => self.messages(&ConversationRef::new(tenant, id)),
            None => self.key("view-messages", tenant, "trace", &trace.0),
        }
    }

    /// A map of a trace's spans, turns, prompts and feedback.
    pub fn trace(&self, tenant: &Tenant, trace: TraceId) -> Key {
        self.key("view-trace", tenant, "", &trace.0)
    }

    pub fn list(&self, tenant: &Tenant, list: &List) -> Key {
        let (group, name) = match list {
            List::Session(id) => ("session", id.as_str()),
            List::Person(id) => ("person", id.as_str()),
            List::Sentiment(Sentiment::Positive) => ("positive", ""),
            List::Sentiment(Sentiment::Negative) => ("negative", ""),
            List::Error => ("error", ""),
            List::Feedback => ("feedback", ""),
            List::Entity(name) => ("entity", name.as_str()),
            List::Agent(name) => ("agent", name.as_str()),
            List::Service(name) => ("service", name.as_str()),
            List::Dimension { name, value } => {
                return self.key("view-list", tenant, &format!("dimension.{name}"), value.as_bytes());
            }
            List::All => ("all", ""),
        };
        self.key("view-list", tenant, group, name.as_bytes())
    }

    /// A ranking of some conversations whose prompts open with the same messages.
    pub fn opening(&self, tenant: &Tenant, messages: Digest) -> Key {
        self.key("view-opening", tenant, "", &messages.0)
    }

    /// A ranking of trace IDs.
    pub fn session_traces(&self, tenant: &Tenant, session: &str) -> Key {
        self.key("view-session", tenant, "", session.as_bytes())
    }

    /// A ranking of [`crate::stored::ErasureIndexEntry`]s: what to remove when the person is erased.
    pub fn erasure_index(&self, tenant: &Tenant, person: &str) -> Key {
        self.key("view-person", tenant, "", person.as_bytes())
    }

    /// A ranking of [`Tenant`]s.
    pub fn projects(&self) -> Key {
        self.keyspace.named("view", "projects")
    }

    /// A ranking of the [`ConversationRef`]s that were erased and still need a tombstone on the topic.
    pub fn pending_tombstones(&self) -> Key {
        self.keyspace.named("view", "tombstones")
    }
}
