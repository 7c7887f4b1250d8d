//! The rules of linking, through a whole resolver. Each turn leaves before the next one comes.
//!
//! An ID that the resolver derives is written `#10`, after the second in which its conversation started.

use std::sync::Arc;

use serde_json::Value;
use spanloom_model::facts::Context;
use spanloom_store::MemoryStore;

use crate::testing::{Harness, Span, chat};

/// Turn `number` of the dialogue, in a trace of its own that starts at `second`.
fn turn_at(second: u64, number: usize, ids: &str) -> Span {
    chat(1, 0, "").during(second, second + 1).turn(number).context(context(ids))
}

/// Turn 1 starts at second 10, turn 2 at second 20, and so on.
fn turn(number: usize, ids: &str) -> Span {
    turn_at(10 * number as u64, number, ids)
}

/// `ids` is like `user=ann browser=laptop`.
fn context(ids: &str) -> Context {
    let mut context = Context::default();
    for pair in ids.split_whitespace() {
        let (kind, id) = pair.split_once('=').unwrap();
        let field = match kind {
            "user" => &mut context.user,
            "browser" => &mut context.anonymous,
            "session" => &mut context.session,
            "explicit" => &mut context.conversation,
            "minted" => &mut context.minted_conversation,
            _ => panic!("no such kind of ID: {kind}"),
        };
        *field = id.into();
    }
    context
}

fn name(id: &Value) -> String {
    let id = id.as_str().unwrap();
    match id.strip_prefix("conv_") {
        Some(derived) => format!("#{}", u64::from_str_radix(&derived[..11], 16).unwrap() / 1_000),
        None => id.into(),
    }
}

/// Lists what is published, in order: each turn's conversation, and each merge as `from>into`.
fn resolve(turns: &[Span]) -> String {
    let mut harness = Harness::new(Arc::new(MemoryStore::default()));
    let mut published = Vec::new();
    for turn in turns {
        harness.send(turn, 0);
        for record in harness.flush() {
            if record["type"] == "response" {
                published.push(name(&record["conversation_id"]));
            } else if record["type"] == "merge" && record["conversation_id"] == record["into"] {
                published.push(format!("{}>{}", name(&record["from"]), name(&record["into"])));
            }
        }
    }
    published.join(" ")
}

#[test]
fn history_joins_the_turns_of_one_person_whichever_comes_first() {
    let cases = [
        ("one user", "user=ann", "user=ann", true),
        ("two users", "user=ann", "user=bob", false),
        ("one browser", "browser=laptop", "browser=laptop", true),
        ("two browsers", "browser=laptop", "browser=phone", false),
        ("one user on two browsers", "user=ann browser=laptop", "user=ann browser=phone", true),
        ("two users on one browser", "user=ann browser=laptop", "user=bob browser=laptop", false),
        ("a visitor signs in", "browser=laptop", "user=ann browser=laptop", true),
        ("a user signs out", "user=ann browser=laptop", "browser=laptop", true),
        ("one session", "session=a", "session=a", true),
        ("two sessions", "session=a", "session=b", false),
        ("two users in one session", "user=ann session=a", "user=bob session=a", false),
        ("someone in a user's session", "user=ann session=a", "session=a", false),
        ("nobody is named", "", "", true),
        ("a user, and then nobody", "user=ann", "", false),
        ("nobody, and then a user", "", "user=ann", false),
    ];
    for (case, first, second, is_joined) in cases {
        let in_order = if is_joined { "#10 #10" } else { "#10 #20" };
        assert_eq!(resolve(&[turn(1, first), turn(2, second)]), in_order, "{case}");
        let late = if is_joined { "#20 #10 #20>#10" } else { "#20 #10" };
        assert_eq!(resolve(&[turn(2, second), turn(1, first)]), late, "{case}, late");
    }
}

#[test]
fn a_response_id_joins_two_users_but_not_two_explicit_ids() {
    // The last two columns are for turns that come in order, and for a first turn that is late.
    let cases = [
        ("user=ann", "user=bob", "#10 #10", "#20 #10 #20>#10"),
        ("explicit=a", "", "a a", "#20 a #20>a"),
        ("explicit=a", "explicit=b", "a b", "b a"),
    ];
    for (first_ids, second_ids, in_order, late) in cases {
        // Each prompt is a first question, so history links nothing.
        let first = turn_at(10, 1, first_ids).call(|call| call.response_id = "resp_1".into());
        let second = turn_at(20, 1, second_ids).call(|call| call.previous_response_id = "resp_1".into());
        assert_eq!(resolve(&[first.clone(), second.clone()]), in_order, "{first_ids}, {second_ids}");
        assert_eq!(resolve(&[second, first]), late, "{first_ids}, {second_ids}, late");
    }
}

#[test]
fn a_conversation_never_passes_from_one_user_to_another() {
    let visitor = |number| turn(number, "browser=laptop");
    let ann = |number| turn(number, "user=ann browser=laptop");
    let bob = |number| turn_at(50, number, "user=bob browser=laptop");
    let cases = [
        ("the first to continue a visitor's gets it", [visitor(1), ann(2), bob(2)], "#10 #10 #50"),
        ("also when the visitor's turn is late", [ann(2), bob(2), visitor(1)], "#20 #50 #10 #20>#10"),
        ("or comes between theirs", [ann(2), visitor(1), bob(2)], "#20 #10 #20>#10 #50"),
        ("a turn with no user stays the owner's", [ann(1), visitor(2), bob(3)], "#10 #10 #50"),
    ];
    for (case, turns, wanted) in cases {
        assert_eq!(resolve(&turns), wanted, "{case}");
    }
}

#[test]
fn an_explicit_id_survives_a_merge_then_a_minted_one_then_the_older() {
    // The last two columns are for turns that come in order, and for a first turn that is late.
    let cases = [
        ("", "", "#10 #10", "#20 #10 #20>#10"),
        ("explicit=z", "", "z z", "#20 z #20>z"),
        ("", "explicit=z", "#10 z #10>z", "z z #10>z"),
        ("minted=m", "", "m m", "#20 m #20>m"),
        ("", "minted=m", "#10 #10", "m m #10>m"),
        ("minted=m", "explicit=z", "m z m>z", "z z m>z"),
        ("explicit=z", "minted=m", "z z", "m z m>z"),
        ("minted=m", "minted=n", "m m", "n m n>m"),
        ("minted=n", "minted=m", "n n", "m m n>m"),
        ("minted=z", "explicit=z", "z z", "z z"),
        ("explicit=y", "explicit=z", "y z", "z y"),
    ];
    for (first, second, in_order, late) in cases {
        assert_eq!(resolve(&[turn(1, first), turn(2, second)]), in_order, "[{first}], [{second}]");
        assert_eq!(resolve(&[turn(2, second), turn(1, first)]), late, "[{first}], [{second}], late");
    }
}

#[test]
fn a_turn_between_two_explicit_ids_does_not_join_them() {
    let first = || turn(1, "explicit=y");
    let between = || turn(2, "");
    let last = || turn(3, "explicit=z");
    for (turns, wanted) in [
        ([first(), between(), last()], "y y z"),
        ([between(), first(), last()], "#20 y #20>y z"),
        ([last(), between(), first()], "z z #20>z y"),
    ] {
        assert_eq!(resolve(&turns), wanted);
    }
}

#[test]
fn a_late_turn_joins_those_that_quoted_it() {
    let ann = |number| turn(number, "user=ann");
    let ann_at = |second, number| turn_at(second, number, "user=ann");
    let cases: [(&str, &[Span], &str); 7] = [
        ("three turns between are lost", &[ann(5), ann(1)], "#50 #10 #50>#10"),
        ("four are", &[ann(6), ann(1)], "#60 #10"),
        ("one is, before a turn with an ID", &[turn(3, "user=ann explicit=z"), ann(1)], "z #10"),
        ("it ended after it was quoted", &[ann(2), ann_at(30, 1)], "#20 #30"),
        ("a need is met once", &[ann(2), ann(1), ann_at(5, 1)], "#20 #10 #20>#10 #5"),
        ("two branches quote it", &[ann(2), ann_at(25, 2), ann(1)], "#20 #25 #10 #20>#10 #25>#10"),
        ("a later turn follows the merges", &[ann(3), ann(2), ann(1), ann(4)], "#30 #20 #30>#20 #10 #20>#10 #10"),
    ];
    for (case, turns, wanted) in cases {
        assert_eq!(resolve(turns), wanted, "{case}");
    }
}

#[test]
fn a_turn_continues_the_best_of_those_that_came_before() {
    let ann = |second, number| turn_at(second, number, "user=ann");
    let named = |second, number| turn_at(second, number, "user=ann explicit=z");
    let cases: [(&str, &[Span], &str); 6] = [
        ("the turn between is lost", &[ann(10, 1), ann(30, 3)], "#10 #10"),
        ("the latest, then the one still open", &[ann(10, 1), ann(20, 1), ann(30, 2), ann(40, 2)], "#10 #20 #20 #10"),
        ("the one that it names", &[named(10, 1), ann(20, 1), named(30, 2)], "z #20 z"),
        ("neither, among strangers", &[turn_at(10, 1, ""), turn_at(20, 1, ""), turn_at(30, 2, "")], "#10 #20 #30"),
        ("a failed turn has one retry", &[ann(10, 1).failed(), ann(20, 1), ann(30, 1)], "#10 #10 #30"),
        ("and none among strangers", &[turn_at(10, 1, "").failed(), turn_at(20, 1, "")], "#10 #20"),
    ];
    for (case, turns, wanted) in cases {
        assert_eq!(resolve(turns), wanted, "{case}");
    }
}
