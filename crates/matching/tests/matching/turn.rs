use spanloom_matching::{Continuation, KeyKind, LinkKey, ModelCall, Needs, ScopeKind, Turn, Unseen, fit, read_turn};

use crate::{TestCall, call_id, fingerprints, lookup};

/// Each call is its input and its output. They are numbered from 1.
fn turn(calls: &[(&str, &str)]) -> Turn {
    let calls = Vec::from_iter((1..).zip(calls).map(|(number, (input, output))| TestCall::new(number, input, output)));
    read_turn(calls.iter().map(TestCall::view), Needs::All)
}

fn hashes(keys: &[LinkKey]) -> Vec<u64> {
    keys.iter().map(|key| key.hash).filter(|hash| *hash != 0).collect()
}

#[test]
fn a_turn_needs_what_it_quotes_and_gives_what_the_next_may_quote() {
    let cases: [(_, &[_], _, _); 7] = [
        ("a first turn, which may be a retry", &[("S: rules | U: q1", "A: a1")], "U: q1", "A: a1"),
        ("a later turn", &[("U: q1 | A: a1 | U: q2 | A: a2 | U: q3", "A: a3")], "A: a2 | A: a1", "A: a3"),
        ("an old tool round", &[("U: q1 | T: t1 | R: t1 | A: a1 | U: q2", "A: a2")], "A: a1", "A: a2"),
        ("a tool round left open", &[("A: a1 | U: q2", "T: t1")], "A: a1", "T: t1"),
        ("a tool round from another trace", &[("A: a1 | U: q2 | T: t1 | R: t1", "A: a2")], "T: t1 | A: a1", "A: a2"),
        (
            "a tool round within it",
            &[("A: a1 | U: q2", "T: t1"), ("A: a1 | U: q2 | T: t1 | R: t1", "A: a2")],
            "A: a1",
            "A: a2",
        ),
        ("a side call", &[("A: a1 | U: q2", "A: a2"), ("U: a title?", "A: title")], "A: a1", "A: a2 | A: title"),
    ];
    let keys_of = |lines| Vec::from_iter(fingerprints(lines).iter().map(|message| message.key));
    for (case, calls, needs, gives) in cases {
        let turn = turn(calls);
        assert_eq!((hashes(&turn.needs), hashes(&turn.gives)), (keys_of(needs), keys_of(gives)), "{case}");
    }
}

#[test]
fn only_replies_make_a_need_deeper() {
    let turn = turn(&[("U: q1 | A: a1 | U: q2 | A: a2 | U: q3 | T: t1 | R: t1", "A: a3")]);
    assert_eq!(Vec::from_iter(turn.needs.iter().filter(|need| need.hash != 0).map(|need| need.depth)), [0, 0, 1]);
}

#[test]
fn a_call_follows_the_one_that_it_quotes() {
    let follows_first = Continuation { follows: Some(call_id(1)), ..Continuation::default() };
    let cases = [
        ("nothing", "U: other", Continuation::default()),
        ("its request", "U: q1 | T: t1 | R: t1", follows_first),
        ("its question without its request", "U: q1 | R: t1", Continuation { repeated_input: 1, ..follows_first }),
        ("another trace", "A: a0 | U: other", Continuation { unseen_replies: Unseen::All, ..Continuation::default() }),
    ];
    for (case, input, wanted) in cases {
        assert_eq!(turn(&[("U: q1", "T: t1"), (input, "A: a1")]).continuations[1], wanted, "{case}");
    }
}

#[test]
fn a_link_to_an_older_reply_leaves_the_later_ones_unseen() {
    let give = LinkKey { call: call_id(7).0.into(), ..crate::give(0, "U: q1 | A: a1") };
    let turn = turn(&[("U: q1 | A: a1 | U: q2 | A: a2 | U: q3", "A: a3")]);
    let found = fit(&give, &turn.needs[1], lookup(&give, ScopeKind::Person)).unwrap();
    for (need, unseen_replies) in turn.needs.iter().zip([Unseen::None, Unseen::Last(1)]) {
        let mut continuation = turn.continuations[0];
        continuation.link(need, &give, &found);
        assert_eq!(
            continuation,
            Continuation { follows: Some(call_id(7)), follows_reply: true, unseen_replies, ..Continuation::default() }
        );
    }
}

#[test]
fn response_ids_and_failures_make_keys_of_their_own() {
    let unanswered = TestCall::new(1, "U: q1", "");
    let call = unanswered.view();
    let first = ModelCall { response_id: "r1", previous_response_id: "r0", ..call };
    let second = ModelCall { id: call_id(2), previous_response_id: "r1", ..call };
    let cases: [(_, &[_], &[_], &[_]); 4] = [
        ("a chain of IDs", &[first, second], &[KeyKind::ResponseId], &[KeyKind::ResponseId]),
        ("a call counted elsewhere", &[ModelCall { is_counted: false, ..first }], &[KeyKind::ResponseId], &[]),
        ("a first turn that failed", &[ModelCall { has_failed: true, ..call }], &[KeyKind::Retry], &[KeyKind::Retry]),
        ("one that has no reply on record", &[call], &[KeyKind::Retry], &[]),
    ];
    for (case, calls, needs, gives) in cases {
        let turn = read_turn(calls.iter().copied(), Needs::All);
        let kinds = turn.needs.iter().map(LinkKey::kind).filter(|kind| *kind != KeyKind::Embedded);
        assert_eq!(Vec::from_iter(kinds), needs, "{case}");
        assert_eq!(Vec::from_iter(turn.gives.iter().map(LinkKey::kind)), gives, "{case}");
    }
}

#[test]
fn a_turn_of_many_calls_keeps_its_first_needs_and_last_gives() {
    let call = |number| TestCall::new(number, &format!("A: quoted {number} | U: q"), &format!("A: reply {number}"));
    let calls = Vec::from_iter((1..=200).map(call));
    let turn = read_turn(calls.iter().map(TestCall::view), Needs::All);
    assert_eq!(turn.needs.len(), 24);
    assert_eq!(turn.gives.iter().filter(|give| !give.anchors.is_empty()).count(), 6);
    assert_eq!(hashes(&turn.needs), Vec::from_iter(calls[..20].iter().map(|call| call.input[0].key)));
    assert_eq!(hashes(&turn.gives), Vec::from_iter(calls[168..].iter().map(|call| call.output[0].key)));
}

#[test]
fn the_latest_needs_can_be_read_alone() {
    let call = TestCall::new(1, "U: q1 | A: a1 | U: q2 | A: a2 | U: q3 | T: t1 | R: t1", "A: a3");
    let [all, latest] = [Needs::All, Needs::Latest].map(|wanted| read_turn([call.view()], wanted));
    assert_eq!(latest.needs, Vec::from_iter(all.needs.into_iter().filter(LinkKey::is_latest)));
    assert_eq!((latest.gives, latest.continuations), (all.gives, all.continuations));
}
