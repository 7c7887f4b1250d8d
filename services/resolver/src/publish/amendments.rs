//! The `amend` records of a trace.

use prost::Message;
use spanloom_model::record::{AmendRecord, AmendedTotals, RecordType, Work};
use spanloom_model::usage::Usage;
use spanloom_model::{Digest, SpanId, cost};

use super::messages;
use super::records::{Writer, entities};
use crate::analyse::{Amendment, Analysis};
use crate::state::values::StoredCall;
use crate::trace::Trace;

const SPANS_PER_RECORD: usize = 1_000;

pub(super) fn write(trace: &Trace, analysis: &Analysis, amendment: &Amendment, writer: &mut Writer<'_, '_>) {
    let Amendment { trace_id, member, context, .. } = amendment;
    let entities = entities(&amendment.entities);
    // The same spans may be amended again, with more to say.
    let news = amendment.entities.iter().fold(context.encode_to_vec(), |mut news, entity| {
        news.extend(entity.encode_to_vec());
        news
    });
    let mut replaces = Vec::from_iter(amendment.replaces_user.then(|| "user_id".to_owned()));
    replaces.extend(amendment.replaced_dimensions.iter().map(|name| format!("dimensions.{name}")));
    let twin = amendment.twin.map(|index| &analysis.calls[index]);
    let messages = twin.and_then(|call| messages::of(trace, call).added);
    let twin_id = twin.map(|call| call.id.0).unwrap_or_default();
    for numbers in amendment.span_ids.chunks(SPANS_PER_RECORD) {
        let id = Digest::of(&[&trace.key.0, b"amend", &trace_id.0, &numbers[0].to_be_bytes(), &news, &twin_id]);
        let mut header = writer.header(RecordType::Amend, id, *member).with_context(context);
        header.conversation_id = amendment.conversation.as_deref().or(header.conversation_id);
        let calls = amendment.calls.iter().map(|(_, call)| call);
        let mut record = AmendRecord {
            header,
            trace_id: *trace_id,
            span_ids: &Vec::from_iter(numbers.iter().copied().filter_map(SpanId::from_number)),
            work: Work::of(context),
            replaces: &replaces,
            entities: &entities,
            totals: totals(calls.filter(|call| numbers.binary_search(&call.span_id).is_ok()).collect()),
            response_record_id: twin.and(amendment.calls.first()).map(|(id, _)| *id),
            duplicate_record_id: twin.map(|call| call.id),
            follows: twin.and_then(|call| call.continuation.follows),
            messages: messages.as_deref(),
        };
        if !writer.write(&header, &record) {
            record.messages = None;
            writer.write_or_reject(&header, &record, *member);
        }
    }
}

fn totals(calls: Vec<&StoredCall>) -> AmendedTotals {
    let usage: Usage = calls.iter().map(|call| call.usage()).sum();
    AmendedTotals {
        responses: calls.len() as u64,
        input_tokens: usage.input,
        output_tokens: usage.output,
        cost_usd: cost::total(calls.iter().filter_map(|call| call.cost)),
    }
}
