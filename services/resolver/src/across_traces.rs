//! Counts a call once where several traces describe it: an app's and its gateway's, or those that read a stored
//! response again.
//!
//! Each call claims its response ID in the store. The first trace to do so counts it, on every replay too.

use prost::Message;
use spanloom_matching::hash_id;
use spanloom_model::facts::Context;
use spanloom_model::{Digest, TraceId};
use spanloom_prices::Prices;
use spanloom_store::{Op, Reply, StoreError};

use crate::analyse::{Amendment, Analysis, Call};
use crate::state::values::{self, CallClaim, StoredCall};
use crate::state::{Kind, State};
use crate::trace::Trace;

/// Room for a dozen claims on an ID that is not unique. Only those of the last few moments can be of the same call.
const MAX_LIST_BYTES: usize = 1_536;
/// OpenAI stores the responses with such an ID, so that they can be read again days later.
const STORED_RESPONSE_PREFIX: &str = "resp_";

/// Takes out of the counts the calls that other traces have claimed. One round trip, or seldom two.
pub(crate) fn discount(
    traces: &mut [(&Trace, &mut Analysis)],
    prices: &mut Prices,
    state: &State,
) -> Result<(), StoreError> {
    let mut claims = Vec::new();
    let mut operations = Vec::new();
    for (number, (trace, analysis)) in traces.iter().enumerate() {
        for (index, call) in analysis.calls.iter().enumerate() {
            if call.counted && !call.facts.cache_hit && !call.facts.response_id.is_empty() {
                let claim = claim_of(trace, call, analysis.contexts.of(call.source.member));
                operations.push(write(trace, call, &claim, state));
                claims.push((number, index, claim));
            }
        }
    }
    let mut takeovers = Vec::new();
    for (((number, index, own), reply), operation) in claims.into_iter().zip(state.run(&operations)?).zip(operations) {
        let (trace, analysis) = &mut traces[number];
        let mut of_same_call = earlier_claims(&own, reply)?.filter(|earlier| is_same_call(&own, earlier)).peekable();
        let is_claimed = of_same_call.peek().is_some();
        // Where only this description has the usage, one response too many is better than tokens lost.
        match of_same_call.find(|earlier| earlier.call.has_usage() || !own.call.has_usage()) {
            Some(earlier) => give_way(trace, analysis, index, &own, &earlier, prices),
            None => {
                if is_claimed && let Op::SetIfAbsent { key, value, ttl } = operation {
                    takeovers.push(Op::Set { key, value, ttl });
                }
            }
        }
    }
    state.run(&takeovers).map(drop)
}

fn claim_of(trace: &Trace, call: &Call, context: &Context) -> CallClaim {
    CallClaim {
        trace_id: trace.trace_id.0.to_vec(),
        call: StoredCall { response_id: 0, ..call.to_stored() },
        record: call.id.0.to_vec(),
        user: hash_id(&context.user) as u32,
        conversation: hash_id(&context.conversation) as u32,
        task: hash_id(&context.task) as u32,
    }
}

fn write(trace: &Trace, call: &Call, claim: &CallClaim, state: &State) -> Op {
    let id = &call.facts.response_id;
    let hash = Digest::of(&[&trace.tenant_hash.0, id.as_bytes()]);
    let mut ttl = state.settings.call_retention.0;
    if id.starts_with(STORED_RESPONSE_PREFIX) {
        ttl = ttl.max(state.settings.trace_retention.0);
    }
    if claim.call.has_unique_id {
        return Op::SetIfAbsent { key: state.key(Kind::Call, hash), value: values::versioned(claim), ttl };
    }
    let key = state.key(Kind::Calls, hash);
    Op::Append { key, id: call.id.short(), value: claim.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl }
}

/// Those that came before any of the trace's own. Within a trace, its analysis and history decide.
fn earlier_claims(own: &CallClaim, reply: Reply) -> Result<impl Iterator<Item = CallClaim>, StoreError> {
    let claims: Vec<CallClaim> = if own.call.has_unique_id {
        values::read_reply(reply)?.into_iter().collect()
    } else {
        values::read_list(&reply)?.into_iter().map(|(_, claim)| claim).collect()
    };
    Ok(claims.into_iter().take_while(|claim| claim.trace_id != own.trace_id))
}

fn is_same_call(one: &CallClaim, other: &CallClaim) -> bool {
    // Claims under one key have the same ID, which they leave out.
    let with_id = |claim: &CallClaim| StoredCall { response_id: 1, ..claim.call };
    with_id(one).is_same_by_id(&with_id(other))
}

fn give_way(
    trace: &Trace,
    analysis: &mut Analysis,
    index: usize,
    own: &CallClaim,
    earlier: &CallClaim,
    prices: &mut Prices,
) {
    let call = &mut analysis.calls[index];
    let differ = |one: u32, other: u32| one != 0 && other != 0 && one != other;
    let is_of_someone_else = differ(own.user, earlier.user) || differ(own.conversation, earlier.conversation);
    // A gateway may know the caller under another name, so two names count only if the descriptions are not of one moment.
    let is_twin = own.call.is_concurrent_with(&earlier.call)
        && (own.call.instrumentation, own.call.service, own.call.from_log)
            != (earlier.call.instrumentation, earlier.call.service, earlier.call.from_log);
    if is_of_someone_else && !is_twin {
        return call.mark_as_repeated();
    }
    call.counted = false;
    let counted_as = TraceId::from_bytes(&earlier.trace_id).zip(Digest::from_bytes(&earlier.record));
    let Some((trace_id, record)) = counted_as.filter(|_| is_twin) else { return };
    call.counted_as = Some(record).filter(|_| !is_of_someone_else);
    // The claim was made before its call was priced.
    call.price(trace, prices);
    // The app's trace knows whose call it was and what was said, and the gateway's may have been first.
    analysis.amendments.push(Amendment {
        trace_id,
        member: call.source.member,
        conversation: None,
        span_ids: vec![earlier.call.span_id],
        context: analysis.contexts.of(call.source.member).clone(),
        entities: Vec::new(),
        calls: vec![(record, StoredCall { cost: call.cost_usd(), ..earlier.call })],
        joins_task: earlier.task == 0,
        twin: Some(index),
    });
}
