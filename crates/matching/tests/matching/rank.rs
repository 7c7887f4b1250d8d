use spanloom_matching::ScopeKind::{Person, Service};
use spanloom_matching::{
    Candidate, Counterpart, Direction, KeyKind, LinkKey, Precedence, Sessions, best_give, fit, late_partners,
};

use crate::{LONG_SENTENCE, PARAGRAPH, QUESTION, SENTENCE, give, lookup, need};

/// A give of the reply that the need quotes.
#[derive(Clone, Copy)]
struct Given {
    /// Also its minute.
    number: u8,
    question: &'static str,
    conversation: Option<&'static str>,
    is_named: bool,
    is_open: bool,
    sessions: Sessions,
}

const OLD: Given = Given {
    number: 1,
    question: QUESTION,
    conversation: Some("old"),
    is_named: false,
    is_open: true,
    sessions: Sessions::Unknown,
};
const NEW: Given = Given { number: 2, conversation: Some("new"), ..OLD };
const ELSEWHERE: Given = Given { sessions: Sessions::Differ, ..NEW };
const OTHER_QUESTION: &str = "Is breakfast included?";

#[test]
fn the_give_with_most_merit_wins_and_then_the_latest() {
    // The winner's number, and whether it is contested.
    let cases = [
        ("none", Person, vec![], None),
        ("one", Person, vec![OLD], Some((1, false))),
        ("one, found in two scopes", Person, vec![OLD, OLD], Some((1, false))),
        ("the latest", Person, vec![NEW, OLD], Some((2, true))),
        ("two of one conversation", Person, vec![OLD, Given { number: 2, ..OLD }], Some((2, false))),
        ("open before latest", Person, vec![OLD, Given { is_open: false, ..NEW }], Some((1, true))),
        (
            "score before open",
            Person,
            vec![Given { is_open: false, ..OLD }, Given { question: OTHER_QUESTION, ..NEW }],
            Some((1, true)),
        ),
        (
            "named before score",
            Person,
            vec![Given { is_named: true, question: OTHER_QUESTION, ..OLD }, NEW],
            Some((1, true)),
        ),
        (
            "its own session before latest",
            Person,
            vec![Given { sessions: Sessions::Same, ..OLD }, ELSEWHERE],
            Some((1, true)),
        ),
        ("one other session", Person, vec![ELSEWHERE], Some((2, false))),
        (
            "a tie among other sessions",
            Person,
            vec![Given { sessions: Sessions::Differ, is_open: false, ..OLD }, ELSEWHERE],
            None,
        ),
        ("a tie among strangers", Service, vec![OLD, NEW], None),
        ("no tie among strangers", Service, vec![OLD, Given { is_open: false, ..NEW }], Some((1, true))),
        ("a tie with a waiting stranger", Service, vec![OLD, Given { conversation: None, ..NEW }], Some((2, true))),
    ];
    let need = need(9, &format!("U: {QUESTION} | A: {SENTENCE}"));
    for (case, scope, gives, wanted) in cases {
        let keys =
            Vec::from_iter(gives.iter().map(|one| give(one.number, &format!("U: {} | A: {SENTENCE}", one.question))));
        let candidates = gives.iter().zip(&keys).map(|(one, give)| Candidate {
            give,
            lookup: lookup(&need, scope),
            id: one.number.into(),
            conversation: one.conversation,
            is_named: one.is_named,
            is_open: one.is_open,
            sessions: one.sessions,
            source: one.number,
        });
        assert_eq!(best_give(&need, candidates).map(|best| (best.source, best.is_contested)), wanted, "{case}");
    }
}

#[test]
fn ids_come_before_text_and_later_replies_before_older() {
    let precedence =
        |give: LinkKey, need: LinkKey| Precedence::of(&need, fit(&give, &need, lookup(&need, Person)).unwrap().score);
    let of_kind = |kind: KeyKind| {
        let key = |call: u8| LinkKey { kind: kind.into(), call: vec![call], ..LinkKey::default() };
        precedence(key(1), key(2))
    };
    let of_chat = |chat: &str, depth| precedence(give(1, chat), LinkKey { depth, ..need(2, chat) });
    let of_reply = |reply, depth| of_chat(&format!("U: {QUESTION} | A: {reply}"), depth);
    let best_first = [
        of_kind(KeyKind::ResponseId),
        of_chat("T: call_1", 0),
        of_reply(PARAGRAPH, 0),
        of_reply(LONG_SENTENCE, 0),
        of_reply(PARAGRAPH, 1),
        of_reply(PARAGRAPH, 2),
        of_chat("U: Hi | A: Hello!", 0),
        of_kind(KeyKind::MintedId),
        of_kind(KeyKind::Retry),
    ];
    assert!(best_first.is_sorted_by(|one, next| one > next), "{best_first:#?}");
}

#[test]
fn a_late_key_meets_the_nearest_and_a_give_all_its_strong_needs() {
    let cases = [
        ("a need, two gives", Direction::Need, Person, PARAGRAPH, vec![1, 3], vec![3]),
        ("a need, a later give", Direction::Need, Person, PARAGRAPH, vec![7], vec![]),
        ("a need, two strangers", Direction::Need, Service, PARAGRAPH, vec![1, 3], vec![]),
        ("a give, two strong needs", Direction::Give, Person, LONG_SENTENCE, vec![9, 7], vec![7, 9]),
        ("a give, two strong strangers", Direction::Give, Service, LONG_SENTENCE, vec![9, 7], vec![7, 9]),
        ("a give, two weaker needs", Direction::Give, Person, SENTENCE, vec![9, 7], vec![7]),
        ("a give, two weaker strangers", Direction::Give, Service, SENTENCE, vec![9, 7], vec![]),
    ];
    for (case, direction, scope, reply, numbers, wanted) in cases {
        let chat = format!("U: {QUESTION} | A: {reply}");
        let key = |number, is_give| if is_give { give(number, &chat) } else { need(number, &chat) };
        let own = key(5, direction == Direction::Give);
        let others = Vec::from_iter(numbers.iter().map(|number| key(*number, direction == Direction::Need)));
        let others =
            others.iter().zip(numbers).map(|(key, source)| Counterpart { key, sessions: Sessions::Unknown, source });
        let partners = late_partners(&own, direction, lookup(&own, scope), others);
        assert_eq!(Vec::from_iter(partners.into_iter().map(|(number, _)| number)), wanted, "{case}");
    }
}
