//! `identify`: an anonymous ID stands for a user from then on.

use foldhash::HashMap;
use prost::Message;
use serde_json::value::RawValue;
use spanloom_erasure::{Candidates, Erased, Provenance};
use spanloom_model::envelope::Identify;
use spanloom_model::facts::Context;
use spanloom_model::record::{Header, IdentifyRecord, RecordType};
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Millis, Nanos, Tenant};
use spanloom_runner::{Outbox, Position, Tally, Topic};
use spanloom_store::{Key, Op, Reply, StoreError};

use crate::hold::Held;
use crate::state::values::{self, Identity, OffsetRange};
use crate::state::{Kind, State, earlier_claim};

const MAX_LIST_BYTES: usize = 4_096;

pub(crate) struct Arrival {
    pub tenant: Tenant,
    pub identify: Identify,
    pub position: Position,
    pub ingested: Millis,
}

impl Arrival {
    /// The ID of its record.
    fn id(&self) -> Digest {
        Digest::of(&[&self.tenant.digest().0, b"identify", self.identify.signal_id.as_bytes()])
    }

    fn range(&self) -> OffsetRange {
        let Position { topic_id, source, offset } = self.position;
        OffsetRange { trace: 0, topic_id, source, first: offset, last: offset }
    }

    /// Ends it as a dead letter, which can be replayed.
    pub fn set_aside(
        &self,
        reason: &'static str,
        detail: &str,
        state: &State,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        state.store.run_one(Op::Delete(state.claim_key(self.id(), &self.range())))?;
        outbox.reject(self.position, reason, detail);
        self.release(Tally::dead_lettered("signal"), outbox);
        Ok(())
    }

    fn release(&self, outcome: Tally, outbox: &mut Outbox) {
        outbox.count(Tally::items_in("signal"), 1);
        outbox.count(outcome, 1);
        outbox.release(self.position);
    }
}

fn key_of(tenant: Digest, anonymous: &str) -> Digest {
    Digest::of(&[&tenant.0, anonymous.as_bytes()])
}

/// Stores each tie and publishes its record, once for each of the sender's IDs.
pub(crate) fn record(arrivals: &[Arrival], state: &State, outbox: &mut Outbox) -> Result<(), StoreError> {
    let ttl = state.settings.trace_retention.0;
    let claims = arrivals.iter().flat_map(|arrival| state.claim(arrival.id(), &arrival.range(), ttl));
    let operations: Vec<Op> = claims.chain(ties(arrivals, state)?).collect();
    let mut replies = state.run(&operations)?.into_iter();
    for arrival in arrivals {
        if earlier_claim(&mut replies)?.is_some_and(|earlier| !arrival.range().repeats(&earlier)) {
            arrival.release(Tally::duplicates("signal"), outbox);
        } else if outbox.with_first_ingested(arrival.ingested, |outbox| publish(arrival, outbox)) {
            arrival.release(Tally::items_out("signal"), outbox);
        } else {
            arrival.set_aside("too_large", "an identify record does not fit", state, outbox)?;
        }
    }
    Ok(())
}

fn ties(arrivals: &[Arrival], state: &State) -> Result<Vec<Op>, StoreError> {
    let mut candidates = Candidates::default();
    arrivals.iter().for_each(|arrival| candidates.add_people(&arrival.tenant, [&arrival.identify.user]));
    let (erased, mut writes) = (state.look_up(&candidates)?, Vec::new());
    for arrival @ Arrival { tenant, identify, .. } in arrivals {
        let provenance = Provenance::new(tenant, arrival.ingested);
        if !identify.anonymous.is_empty()
            && !identify.user.is_empty()
            && !erased.covers_person(&identify.user, provenance)
        {
            let key = state.key(Kind::Identity, key_of(tenant.digest(), &identify.anonymous));
            let tie = Identity { since: identify.time, user: identify.user.clone(), provenance };
            writes.push(append(key, arrival.id().short(), &tie, state));
        }
    }
    Ok(writes)
}

fn append(key: Key, id: u64, tie: &Identity, state: &State) -> Op {
    Op::Append { key, id, value: tie.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl: state.settings.long_retention.0 }
}

/// The writes that take erased users out of one list of ties. From such a tie's time on, the ID stands for nobody.
pub(crate) fn scrub(key: &Key, list: &Reply, erased: &Erased, state: &State) -> Result<Vec<Op>, StoreError> {
    let ties = values::read_list::<Identity>(list)?.into_iter();
    let of_erased = ties.filter(|(_, tie)| erased.covers_person(&tie.user, tie.provenance));
    Ok(of_erased.map(|(id, tie)| append(key.clone(), id, &Identity { user: String::new(), ..tie }, state)).collect())
}

fn publish(arrival: &Arrival, outbox: &mut Outbox) -> bool {
    let Arrival { tenant, identify, .. } = arrival;
    let header = Header {
        service: non_empty(&identify.service),
        user_id: non_empty(&identify.user),
        anonymous_id: non_empty(&identify.anonymous),
        session_id: non_empty(&identify.session),
        ..Header::new(RecordType::Identify, arrival.id(), Nanos(identify.time), tenant)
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
            nameless.push((context, trace, place));
        }
    }
    let lists = state
        .get_all(Kind::Identity, &keys)?
        .iter()
        .map(values::read_list::<Identity>)
        .collect::<Result<Vec<_>, _>>()?;
    let (mut tied, mut candidates) = (Vec::new(), Candidates::default());
    for (context, trace, place) in nameless {
        let ties = lists.get(place).into_iter().flatten().map(|(_, tie)| tie);
        if let Some(tie) = ties.filter(|tie| tie.since <= trace.start).max_by_key(|tie| tie.since) {
            candidates.add_people(&trace.tenant, [&tie.user]);
            tied.push((context, tie));
        }
    }
    // The sweep may not have reached the tie of an erased user yet.
    let erased = state.look_up(&candidates)?;
    for (context, tie) in tied.into_iter().filter(|(_, tie)| !erased.covers_person(&tie.user, tie.provenance)) {
        context.user.clone_from(&tie.user);
    }
    Ok(())
}
