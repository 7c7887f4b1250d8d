//! Reads traces. A trace's fields are in its [head](super::trace_head) and its map, and its turns with their
//! conversations.

use std::collections::BTreeMap;

use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_store::{Op, StoreError};

use super::Storage;
use super::format::{self, from_json, prompt, span, turn};
use super::keys::{field_name, tag};
use super::trace_head::Head;
use crate::amendments::Amendment;
use crate::names::ConversationRef;
use crate::stored::{Feedback, Span, StoredPrompt, Turn};

type Fields = BTreeMap<Vec<u8>, Vec<u8>>;

/// In no order.
#[derive(Default)]
pub(crate) struct TraceEntries {
    pub spans: Vec<Span>,
    pub turns: Vec<Turn>,
    pub feedback: Vec<Feedback>,
    pub amendments: Vec<Amendment>,
    /// It has reached its size limit.
    pub is_full: bool,
}

impl Storage {
    /// One answer for each ID, which is empty if the trace is not stored.
    pub fn traces(&self, tenant: &Tenant, ids: &[TraceId]) -> Result<Vec<TraceEntries>, StoreError> {
        let read = |&id: &TraceId| {
            [Op::Get(self.keys.trace_head(tenant, id)), Op::GetAllFields(self.keys.trace_map(tenant, id))]
        };
        let mut replies = self.store.run(&Vec::from_iter(ids.iter().flat_map(read)))?.into_iter();
        let mut traces = Vec::new();
        while let (Some(head), Some(map)) = (replies.next(), replies.next()) {
            let mut fields = Head::read(&head)?.fields;
            fields.extend(map.fields());
            let is_full = fields.len() >= self.settings.max_trace_entries;
            let mut trace =
                TraceEntries { turns: self.turns_among(tenant, &fields)?, is_full, ..TraceEntries::default() };
            for (name, value) in &fields {
                match name.split_first() {
                    Some((&tag::SPAN, id)) => trace.spans.extend(span::decode(id, value)?),
                    Some((&tag::FEEDBACK, _)) => trace.feedback.extend(from_json(value)?),
                    Some((&tag::AMENDMENT, _)) => trace.amendments.extend(from_json(value)?),
                    _ => {}
                }
            }
            traces.push(trace);
        }
        Ok(traces)
    }

    /// One call of a trace, with its prompt if that is stored.
    pub fn call(
        &self,
        tenant: &Tenant,
        trace: TraceId,
        id: Digest,
    ) -> Result<Option<(Turn, Option<StoredPrompt>)>, StoreError> {
        let head = Head::read(&self.store.run_one(Op::Get(self.keys.trace_head(tenant, trace)))?)?;
        let fields = |tags: [u8; 2], id: &[u8]| -> Result<Fields, StoreError> {
            let names = tags.map(|tag| field_name(tag, id));
            let in_map =
                self.store.run_one(Op::GetFields { key: self.keys.trace_map(tenant, trace), names: names.to_vec() })?;
            let field = |(name, value): (Vec<u8>, Option<Vec<u8>>)| {
                value.or_else(|| head.fields.get(&name).cloned()).map(|value| (name, value))
            };
            Ok(names.into_iter().zip(in_map.values()).filter_map(field).collect())
        };
        let Some(turn) = self.turns_among(tenant, &fields([tag::TURN, tag::TURN_HOME], &id.0)?)?.pop() else {
            return Ok(None);
        };
        let Some(span_id) = turn.call.span_id else { return Ok(Some((turn, None))) };
        let prompt = match fields([tag::PROMPT, tag::PROMPT_POINTER], &span_id.0)?.pop_last() {
            Some((name, value)) if name[0] == tag::PROMPT => prompt::decode(&value)?.map(StoredPrompt::Copied),
            Some((_, value)) => prompt::decode_pointer(&value)?.map(StoredPrompt::InKafka),
            None => None,
        };
        Ok(Some((turn, prompt)))
    }

    /// The turns that some fields of a trace hold, or point at.
    fn turns_among(&self, tenant: &Tenant, fields: &Fields) -> Result<Vec<Turn>, StoreError> {
        let mut turns = Vec::new();
        let mut names_by_home: BTreeMap<String, Vec<Vec<u8>>> = BTreeMap::new();
        for (name, value) in fields {
            match name.split_first() {
                Some((&tag::TURN, id)) => turns.extend(turn::decode(id, None, value)?),
                // The first release stored the turn itself, and its record may have been read again since.
                Some((&tag::TURN_HOME, id)) if !fields.contains_key(&field_name(tag::TURN, id)) => {
                    let Some(home) = format::decode_id(value)? else { continue };
                    names_by_home.entry(home).or_default().push(field_name(tag::TURN, id));
                }
                _ => {}
            }
        }
        let read = |(home, names): (&String, &Vec<Vec<u8>>)| Op::GetFields {
            key: self.keys.entries(&ConversationRef::new(tenant, home)),
            names: names.clone(),
        };
        let replies = self.store.run(&Vec::from_iter(names_by_home.iter().map(read)))?;
        for ((home, names), reply) in names_by_home.iter().zip(replies) {
            for (name, value) in names.iter().zip(reply.values()) {
                turns.extend(turn::decode(&name[1..], Some(home), &value.unwrap_or_default())?);
            }
        }
        Ok(turns)
    }
}
