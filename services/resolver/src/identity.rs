//! `identify`: an anonymous ID stands for a user from then on.

use foldhash::HashMap;
use prost::Message;
use serde_json::value::RawValue;
use spanloom_model::envelope::Identify;
use spanloom_model::facts::Context;
use spanloom_model::record::{Header, IdentifyRecord, RecordType};
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Nanos, Tenant};
use spanloom_runner::{Outbox, Position, Tally, Topic};
use spanloom_store::{Op, StoreError};

use crate::held::Held;
use crate::state::{Kind, State};
use crate::stored::{self, Identity, Piece};

const MAX_LIST_BYTES: usize = 4_096;

pub(crate) struct Arrival {
    pub tenant: Tenant,
    pub identify: Identify,
    pub position: Position,
}

fn key_of(tenant: Digest, anonymous: &str) -> Digest {
    Digest::of(&[&tenant.0, anonymous.as_bytes()])
}

/// Stores each tie and publishes its record, once for each of the sender's IDs.
pub(crate) fn record(arrivals: &[Arrival], state: &State, outbox: &mut Outbox) -> Result<(), StoreError> {
    let id = |arrival: &Arrival| {
        Digest::of(&[&arrival.tenant.digest().0, b"identify", arrival.identify.signal_id.as_bytes()])
    };
    let piece = |Position { source, offset }| Piece { trace: 0, source, first: offset, last: offset };
    let claims = arrivals.iter().map(|arrival| Op::SetIfAbsent {
        key: state.key(Kind::Claim, id(arrival)),
        value: stored::versioned(&piece(arrival.position)),
        ttl: state.settings.trace_retention.0,
    });
    let ties =
        arrivals.iter().filter(|arrival| !arrival.identify.anonymous.is_empty() && !arrival.identify.user.is_empty());
    let ties = ties.map(|arrival| Op::Append {
        key: state.key(Kind::Identity, key_of(arrival.tenant.digest(), &arrival.identify.anonymous)),
        id: id(arrival).short(),
        value: Identity { since: arrival.identify.time, user: arrival.identify.user.clone() }.encode_to_vec(),
        max_bytes: MAX_LIST_BYTES,
        ttl: state.settings.long_retention.0,
    });
    for (arrival, claim) in arrivals.iter().zip(state.run(&claims.chain(ties).collect::<Vec<_>>())?) {
        let is_first = stored::read_reply(claim)?.is_none_or(|earlier| piece(arrival.position).repeats(&earlier));
        outbox.count(Tally::items_in("signal"), 1);
        outbox.count(if is_first { Tally::items_out("signal") } else { Tally::duplicates("signal") }, 1);
        if is_first && !publish(arrival, id(arrival), outbox) {
            outbox.reject(arrival.position, "too_large", "an identify record does not fit");
        }
        outbox.release(arrival.position);
    }
    Ok(())
}

fn publish(Arrival { tenant, identify, .. }: &Arrival, id: Digest, outbox: &mut Outbox) -> bool {
    let header = Header {
        service: non_empty(&identify.service),
        user_id: non_empty(&identify.user),
        anonymous_id: non_empty(&identify.anonymous),
        session_id: non_empty(&identify.session),
        ..Header::new(RecordType::Identify, id, Nanos(identify.time), tenant)
    };
    let traits = serde_json::from_str::<&RawValue>(&identify.traits).ok();
    outbox.push_json(Topic::Records, tenant.record_key(&identify.user).as_bytes(), &IdentifyRecord { header, traits })
}

/// Gives each context that has only an anonymous ID the user that it stood for when its trace started.
pub(crate) fn apply<'a>(
    traces: impl Iterator<Item = (&'a Held, &'a mut [Context])>,
    state: &State,
) -> Result<(), StoreError> {
    let (mut nameless, mut keys, mut places) = (Vec::new(), Vec::new(), HashMap::default());
    for (trace, contexts) in traces {
        for context in contexts.iter_mut().filter(|context| context.user.is_empty() && !context.anonymous.is_empty()) {
            let place = *places.entry(key_of(trace.tenant_hash, &context.anonymous)).or_insert_with_key(|key| {
                keys.push(*key);
                keys.len() - 1
            });
            nameless.push((context, trace.start, place));
        }
    }
    let lists = state
        .get_all(Kind::Identity, &keys)?
        .iter()
        .map(stored::read_list::<Identity>)
        .collect::<Result<Vec<_>, _>>()?;
    for (context, start, place) in nameless {
        let ties = lists.get(place).into_iter().flatten().map(|(_, tie)| tie);
        if let Some(tie) = ties.filter(|tie| tie.since <= start).max_by_key(|tie| tie.since) {
            context.user.clone_from(&tie.user);
        }
    }
    Ok(())
}
