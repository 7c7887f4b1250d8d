//! Reads what the service has stored.

mod document;
mod erase;
mod feedback;
mod list;
mod message;
mod trace;

use std::io::{self, Write};
use std::sync::Arc;

use spanloom_model::Tenant;
use spanloom_store::{Keyspace, Store, StoreError};

pub(crate) use self::document::Document;
pub(crate) use self::erase::Erasure;
pub(crate) use self::list::{Cursor, Listing, Paging};
pub(crate) use self::trace::{CallMessages, Session, Trace};
use crate::ConversationsSettings;
use crate::keys::{ConversationRef, List};
use crate::merges::{self, MergeGraph};
use crate::storage::{Storage, highest};
use crate::stored::decode;

#[derive(Clone)]
pub struct ConversationReader {
    pub(crate) storage: Storage,
    /// The store of the resolver and the feedback service, which an erasure has to reach too.
    pipeline_store: Arc<dyn Store>,
}

impl ConversationReader {
    pub fn new(settings: &ConversationsSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self { pipeline_store: store.clone(), storage: Storage::new(settings, store, keyspace) }
    }

    /// For transcripts that have a store of their own.
    pub fn with_pipeline_store(self, pipeline_store: Arc<dyn Store>) -> Self {
        Self { pipeline_store, ..self }
    }

    /// The read API under `/api/v1`, its OpenAPI description, and the web page at `/`.
    pub fn router(&self) -> axum::Router {
        crate::http::router(self.clone())
    }

    /// Writes each conversation as one line of JSON: by project, and then with the latest activity last.
    pub fn export(&self, out: &mut dyn Write) -> io::Result<()> {
        for tenant in self.projects().map_err(io::Error::other)? {
            let all = highest(self.storage.keys.list(&tenant, &List::All), usize::MAX);
            for (id, _) in self.storage.store.run_one(all).map_err(io::Error::other)?.ranked().into_iter().rev() {
                let conversation = ConversationRef::new(&tenant, &String::from_utf8_lossy(&id));
                if let Some(document) = self.unless_merged(&conversation).map_err(io::Error::other)? {
                    serde_json::to_writer(&mut *out, &document)?;
                    out.write_all(b"\n")?;
                }
            }
        }
        Ok(())
    }

    fn unless_merged(&self, conversation: &ConversationRef) -> Result<Option<Document>, StoreError> {
        // Asked first, since loading a chain of merges for each of its members would cost the square of its length.
        if merges::is_merged_away(&self.storage, conversation)? {
            return Ok(None);
        }
        self.conversation(conversation, 0, usize::MAX)
    }

    pub(crate) fn conversation(
        &self,
        conversation: &ConversationRef,
        skip: usize,
        limit: usize,
    ) -> Result<Option<Document>, StoreError> {
        self.document(&MergeGraph::load(&self.storage, [conversation])?.group(conversation), skip, limit)
    }

    /// Those that have had a conversation, by name.
    pub(crate) fn projects(&self) -> Result<Vec<Tenant>, StoreError> {
        let mut tenants = Vec::new();
        for (member, _) in self.storage.store.run_one(highest(self.storage.keys.projects(), usize::MAX))?.ranked() {
            tenants.extend(decode::<Tenant>(&member)?);
        }
        tenants.sort();
        Ok(tenants)
    }
}
