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

use crate::state::values::{self, Identity, OffsetRange};
use crate::state::{Kind, State, earlier_claim};
use crate::trace::Trace;

/// Room for dozens of sign-ins in one browser.
const MAX_LIST_BYTES: usize = 4_096;

/// An `identify` event that has been read, and not yet stored.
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

/// Stores each event and publishes its record. An event whose ID has been seen before is a duplicate, and gets none.
pub(crate) fn record(arrivals: &[Arrival], state: &State, outbox: &mut Outbox) -> Result<(), StoreError> {
    let ttl = state.settings.trace_retention.0;
    let claims = arrivals.iter().flat_map(|arrival| state.claim(arrival.id(), &arrival.range(), ttl));
    let operations: Vec<Op> = claims.chain(identity_writes(arrivals, state)?).collect();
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

/// The writes that store the events, but for those of erased users.
fn identity_writes(arrivals: &[Arrival], state: &State) -> Result<Vec<Op>, StoreError> {
    let mut candidates = Candidates::default();
    arrivals.iter().for_each(|arrival| candidates.add_people(&arrival.tenant, [&arrival.identify.user]));
    let erased = state.look_up(&candidates)?;
    let mut writes = Vec::new();
    for arrival @ Arrival { tenant, identify, .. } in arrivals {
        let provenance = Provenance::new(tenant, arrival.ingested);
        if identify.anonymous.is_empty() || identify.user.is_empty() || erased.covers_person(&identify.user, provenance)
        {
            continue;
        }
        let key = state.key(Kind::Identity, key_of(tenant.digest(), &identify.anonymous));
        let identity = Identity { since: identify.time, user: identify.user.clone(), provenance };
        writes.push(append(key, arrival.id().short(), &identity, state));
    }
    Ok(writes)
}

fn append(key: Key, id: u64, identity: &Identity, state: &State) -> Op {
    let ttl = state.settings.long_retention.0;
    Op::Append { key, id, value: identity.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl }
}

/// The writes that take erased users out of one anonymous ID's list. Each entry stays, with no user, or the erased
/// person's later traces would go to whoever signed in before.
pub(crate) fn scrub(key: &Key, list: &Reply, erased: &Erased, state: &State) -> Result<Vec<Op>, StoreError> {
    let mut writes = Vec::new();
    for (id, identity) in values::read_list::<Identity>(list)? {
        if erased.covers_person(&identity.user, identity.provenance) {
            writes.push(append(key.clone(), id, &Identity { user: String::new(), ..identity }, state));
        }
    }
    Ok(writes)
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
    traces: impl Iterator<Item = (&'a Trace, &'a mut [Context])>,
    state: &State,
) -> Result<(), StoreError> {
    struct Visitor<'a> {
        trace: &'a Trace,
        context: &'a mut Context,
        /// The index of its anonymous ID among those that are looked up.
        list: usize,
    }

    let mut visitors = Vec::new();
    let mut keys = Vec::new();
    let mut index_of_key = HashMap::default();
    for (trace, contexts) in traces {
        for context in
            contexts.iter_mut().filter(|context| context.stated_user().is_empty() && !context.anonymous.is_empty())
        {
            let list = *index_of_key.entry(key_of(trace.tenant_hash, &context.anonymous)).or_insert_with_key(|key| {
                keys.push(*key);
                keys.len() - 1
            });
            visitors.push(Visitor { trace, context, list });
        }
    }
    let replies = state.get_all(Kind::Identity, &keys)?;
    let lists = replies.iter().map(values::read_list::<Identity>).collect::<Result<Vec<_>, _>>()?;
    let mut identified = Vec::new();
    let mut candidates = Candidates::default();
    for Visitor { trace, context, list } in visitors {
        let identities = lists.get(list).into_iter().flatten().map(|(_, identity)| identity);
        if let Some(identity) = identity_at(trace.start, identities) {
            candidates.add_people(&trace.tenant, [&identity.user]);
            identified.push((context, identity));
        }
    }
    // The sweep may not have reached the list of an erased user yet.
    let erased = state.look_up(&candidates)?;
    for (context, identity) in identified {
        if !erased.covers_person(&identity.user, identity.provenance) {
            context.state_user(&identity.user);
        }
    }
    Ok(())
}

/// The latest by the sender's clock, whatever the order in which they were stored.
fn identity_at<'a>(time: u64, identities: impl Iterator<Item = &'a Identity>) -> Option<&'a Identity> {
    identities.filter(|identity| identity.since <= time).max_by_key(|identity| identity.since)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_anonymous_id_stands_for_the_user_last_identified() {
        // Stored out of order. The user who signed in at 30 has been erased.
        let identities = [(20, "bob"), (10, "ann"), (30, "")].map(|(since, user)| Identity {
            since,
            user: user.into(),
            ..Identity::default()
        });
        for (time, wanted) in [(9, None), (10, Some("ann")), (19, Some("ann")), (20, Some("bob")), (31, Some(""))] {
            let found = identity_at(time, identities.iter());
            assert_eq!(found.map(|identity| identity.user.as_str()), wanted, "at {time}");
        }
    }
}
