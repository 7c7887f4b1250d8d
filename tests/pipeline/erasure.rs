//! The resolver and the feedback service forget an erased person, and nobody else.

use std::collections::BTreeSet;

use serde_json::json;
use spanloom_config::units::Period;
use spanloom_erasure::{Erasable, RETENTION, mark, request_sweeps};
use spanloom_model::Tenant;
use spanloom_store::Store;

use crate::rig::{Rig, assert_has, keyspace};
use crate::turn::{Turn, event};

const USER: &str = "person-4417";

fn erase(rig: &mut Rig, project: &str) {
    let tenant = Tenant::new("default", project);
    rig.store.run_one(mark(&keyspace(), &tenant, Erasable::Person(USER), rig.now, RETENTION)).unwrap();
    rig.store.run(&request_sweeps(&keyspace(), &tenant, USER, rig.now)).unwrap();
    (0..10).for_each(|_| rig.wait(Period::seconds(3)));
}

/// The keys whose values hold the text.
fn keys_with(rig: &Rig, text: &str) -> BTreeSet<String> {
    let holds_text = |parts: &[Vec<u8>]| parts.iter().any(|part| String::from_utf8_lossy(part).contains(text));
    rig.store.dump().into_iter().filter(|(_, parts)| holds_text(parts)).map(|(key, _)| key).collect()
}

fn turn(trace: u32, user: &str) -> Turn {
    Turn::quoting(trace, &[]).on_root(json!({"user.id": user}))
}

#[test]
fn the_id_leaves_the_store_and_repeats_are_still_known() {
    let mut rig = Rig::after(&[turn(1, USER), turn(2, "bob")]);
    rig.pass(&event("identify", 3, json!({"identity.user.id": USER, "identity.anonymous.id": "browser"})));
    let before = [USER, "bob"].map(|user| keys_with(&rig, user));
    assert!(before[0].len() >= 3, "{before:?}");
    erase(&mut rig, "another");
    assert_eq!(keys_with(&rig, USER), before[0]);
    erase(&mut rig, "default");
    assert_eq!([USER, "bob"].map(|user| keys_with(&rig, user)), [BTreeSet::new(), before[1].clone()]);

    rig.pass(&turn(1, USER).request());
    assert_eq!(rig.records("response").len(), 2);
    rig.pass(&Turn::quoting(4, &[]).on_root(json!({"identity.anonymous.id": "browser"})).request());
    assert_has(&rig.response(4), json!({"user_id": null}));
}

#[test]
fn a_signal_on_an_erased_answer_learns_nothing_of_its_user() {
    let mut rig = Rig::after(&[turn(1, USER)]);
    erase(&mut rig, "default");
    rig.pass(json!({"name": "tone", "response_id": "r1-2"}).to_string().as_bytes());
    rig.wait(Period::hours(1));
    assert_has(
        &rig.records("feedback")[0],
        json!({"joined_by": "unmatched", "user_id": null, "conversation_id": null}),
    );
}

#[test]
fn a_person_who_returns_later_is_served_as_anyone() {
    let mut rig = Rig::after(&[turn(1, USER)]);
    erase(&mut rig, "default");
    rig.pass(&turn(2, USER).request());
    rig.pass(json!({"name": "up", "response_id": "r2-2"}).to_string().as_bytes());
    assert_has(&rig.records("feedback")[0], json!({"joined_by": "response", "user_id": USER}));
}

#[test]
fn an_erased_anonymous_id_leaves_the_answers_of_a_user_who_signed_in_with_it() {
    let mut rig =
        Rig::after(&[Turn::quoting(1, &[]).on_root(json!({"user.id": "bob", "identity.anonymous.id": USER}))]);
    erase(&mut rig, "default");
    assert_eq!(keys_with(&rig, USER), BTreeSet::new());
    rig.pass(json!({"name": "up", "response_id": "r1-2"}).to_string().as_bytes());
    assert_has(&rig.records("feedback")[0], json!({"joined_by": "response", "user_id": "bob", "anonymous_id": null}));
}
