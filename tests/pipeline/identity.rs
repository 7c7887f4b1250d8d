//! Users, anonymous IDs and signing in.

use serde_json::json;

use crate::rig::{Rig, assert_has};
use crate::turn::{ROOT, Turn, event, exchange, request};

fn in_browser(turn: Turn, user: Option<&str>) -> Turn {
    turn.on_root(json!({"identity.anonymous.id": "browser", "user.id": user}))
}

#[test]
fn signing_in_keeps_the_conversation() {
    let turns = [
        in_browser(Turn::quoting(1, &[]), None),
        in_browser(Turn::quoting(2, &[1]), Some("ann")),
        Turn::quoting(3, &[1, 2]),
    ];
    assert_eq!(Rig::after(&turns).groups(), [[1, 2, 3]]);
    assert_eq!(Rig::after(turns.iter().rev()).groups(), [[1, 2, 3]]);
}

#[test]
fn a_shared_browser_never_joins_two_users() {
    let turns = [
        in_browser(Turn::quoting(1, &[]), None),
        in_browser(Turn::quoting(2, &[1]), Some("ann")),
        in_browser(Turn::quoting(3, &[1, 2]), Some("bob")),
    ];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let groups = Rig::after(order.map(|place| &turns[place])).groups();
        assert!(
            groups.len() == 2 && !groups.iter().any(|group| group.contains(&2) && group.contains(&3)),
            "{order:?}: {groups:?}"
        );
    }
}

#[test]
fn the_people_of_a_batch_job_stay_apart_even_if_it_leaves_in_pieces() {
    let call = |number: u32, key: &str, name: &str| {
        Turn::new(1, exchange(number)).on_call(json!({key: name})).call(number.into(), ROOT)
    };
    let conversations = |pieces: &[Vec<u8>]| {
        let mut rig = Rig::new();
        pieces.iter().for_each(|piece| rig.pass(piece));
        let names = Vec::from_iter(rig.records("response").iter().map(|response| rig.conversation(response)));
        Vec::from_iter(names.iter().map(|name| names.iter().position(|first| first == name).unwrap()))
    };
    let first = request([call(2, "note", ""), call(3, "user.id", "ann"), call(4, "user.id", "bob")]);
    assert_eq!(
        conversations(&[first, request([call(5, "user.id", "cy"), call(6, "user.id", "ann")])]),
        [0, 1, 2, 3, 1]
    );
    assert_eq!(
        conversations(&[request([call(2, "enduser.pseudo.id", "a"), call(3, "enduser.pseudo.id", "b")])]),
        [0, 1]
    );
}

#[test]
fn identify_names_the_user_from_then_on() {
    let identify = |user: &str, before| {
        event(
            "identify",
            before,
            json!({"event.id": user, "identity.user.id": user, "identity.anonymous.id": "browser"}),
        )
    };
    let mut rig = Rig::new();
    [identify("ann", 2), identify("ann", 2), identify("bob", 3)].iter().for_each(|event| rig.pass(event));
    (1..=3).for_each(|trace| rig.pass(&in_browser(Turn::quoting(trace, &[]), None).request()));
    assert_eq!(
        [1, 2, 3].map(|trace| rig.response(trace)["user_id"].clone()),
        [json!(null), json!("ann"), json!("bob")]
    );
    assert_eq!(rig.records("identify").len(), 2);
    assert_has(
        &rig.records("identify")[0],
        json!({"user_id": "ann", "anonymous_id": "browser", "conversation_id": null}),
    );
}
