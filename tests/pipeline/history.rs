//! The four steps, and history as real apps send it.

use serde_json::{Value, json};

use crate::edited_history::after_many_exact_turns;
use crate::rig::{Rig, assert_has};
use crate::turn::{CALL, ROOT, Turn, exchange, history, request, say};

/// In order, and with each turn gone before the one that it continues comes.
#[track_caller]
fn assert_groups(turns: &[Turn], wanted: &[&[u32]]) {
    assert_eq!(Rig::after(turns).groups(), wanted, "in order");
    assert_eq!(Rig::after(turns.iter().rev()).groups(), wanted, "in reverse");
}

fn after(opening: &[Value], trace: u32, earlier: &[u32]) -> Turn {
    Turn::new(trace, [opening, &Turn::quoting(trace, earlier).messages].concat())
}

#[test]
fn each_record_tells_which_step_decided_and_what_it_linked_to() {
    let rig = Rig::after(&[
        Turn::quoting(1, &[]),
        Turn::quoting(2, &[1]),
        Turn::quoting(3, &[]).on_call(json!({"gen_ai.request.previous_response_id": "r2-2"})),
        Turn::quoting(4, &[]).on_root(json!({"gen_ai.conversation.id": "own"})),
    ]);
    assert_eq!(rig.groups(), [&[1, 2, 3][..], &[4]]);
    assert_has(&rig.response(1), json!({"resolved_by": "new", "linked_to": null, "user_id": "ann"}));
    assert_has(
        &rig.response(2),
        json!({"resolved_by": "history", "linked_to": rig.response(1)["id"], "linked_response_id": "r1-2", "messages": exchange(2)}),
    );
    assert_has(&rig.response(3), json!({"resolved_by": "previous_response", "linked_response_id": "r2-2"}));
    assert_has(&rig.response(4), json!({"resolved_by": "explicit", "conversation_id": "own"}));
}

#[test]
fn a_sliding_window() {
    assert_groups(
        &[Turn::quoting(1, &[]), Turn::quoting(2, &[1]), Turn::quoting(3, &[2]), Turn::quoting(4, &[3])],
        &[&[1, 2, 3, 4]],
    );
}

#[test]
fn summaries_and_changing_system_prompts() {
    let summary =
        [say("system", "It is 09:05."), say("assistant", "Summary so far: the user wants a room by the sea.")];
    assert_groups(
        &[after(&[say("system", "It is 09:00.")], 1, &[]), Turn::quoting(2, &[1]), after(&summary, 3, &[2])],
        &[&[1, 2, 3]],
    );
}

#[test]
fn questions_wrapped_in_retrieved_context() {
    let wrap = |mut turn: Turn| {
        let place = turn.messages.len() - 2;
        let question = turn.messages[place]["parts"][0]["content"].as_str().unwrap();
        turn.messages[place] =
            say("user", &format!("Context: opening hours are nine to five.\n\nQuestion: {question}"));
        turn
    };
    assert_groups(&[Turn::quoting(1, &[]), Turn::quoting(2, &[1]), Turn::quoting(3, &[1, 2])].map(wrap), &[&[1, 2, 3]]);
}

#[test]
fn shared_few_shot_examples_join_nothing() {
    let examples = history(&[90, 91]);
    assert_groups(
        &[after(&examples, 1, &[]), after(&examples, 2, &[]), after(&examples, 3, &[1]), after(&examples, 4, &[2])],
        &[&[1, 3], &[2, 4]],
    );
}

#[test]
fn nor_do_they_once_the_model_has_repeated_one() {
    for opening in [history(&[90]), history(&[90]).split_off(1)] {
        let echo = Turn::new(1, [&opening[..], &[exchange(1)[0].clone(), exchange(90)[1].clone()]].concat());
        assert_groups(&[echo.clone(), after(&opening, 2, &[]), after(&echo.messages, 3, &[])], &[&[1, 3], &[2]]);
    }
}

#[test]
fn identical_greetings_stay_apart() {
    let greeting = [say("user", "Hi"), say("assistant", "Hello! How can I help?")];
    let turns = [
        Turn::new(1, greeting.clone()),
        after(&greeting, 2, &[]),
        Turn::new(3, greeting.clone()),
        after(&greeting, 4, &[]),
        after(&greeting, 5, &[2]),
    ];
    assert_groups(&turns, &[&[1, 2, 5], &[3, 4]]);
}

#[test]
fn regenerated_and_edited_turns() {
    let regenerated = Turn::new(3, [history(&[1]), vec![exchange(2)[0].clone(), exchange(3)[1].clone()]].concat());
    assert_groups(
        &[Turn::quoting(1, &[]), Turn::quoting(2, &[1]), regenerated, Turn::quoting(4, &[1])],
        &[&[1, 2, 3, 4]],
    );
}

#[test]
fn a_lost_turn_is_bridged_and_its_messages_recovered() {
    let turns = [Turn::quoting(1, &[]), Turn::quoting(3, &[1, 2])];
    assert_groups(&turns, &[&[1, 3]]);
    assert_has(&Rig::after(&turns).response(3), json!({"recovered_messages": exchange(2), "messages": exchange(3)}));
}

#[test]
fn a_reply_is_known_in_another_form() {
    let forms = [
        (
            "**Lisbon** is the capital of Portugal.\r\n\r\n- It lies on the Tagus.",
            "Lisbon is the capital of Portugal. It lies on the Tagus.",
        ),
        (
            "<think>They ask about food.</think>Try the caf\u{e9} by the old harbour.",
            " Try the cafe\u{301} by the old harbour.\n",
        ),
        (
            r#"{"city": "Zürich", "nights": 3, "breakfast": true}"#,
            r#"{"nights":3,"breakfast":true,"city":"Z\u00fcrich"}"#,
        ),
    ];
    for (reply, quotation) in forms {
        let told = |text| [exchange(1)[0].clone(), say("assistant", text)];
        assert_groups(&[Turn::new(1, told(reply)), after(&told(quotation), 2, &[])], &[&[1, 2]]);
    }
}

#[test]
fn tool_rounds_left_out_later_and_side_calls() {
    let [question, answer] = exchange(1);
    let asks = json!({"role": "assistant", "parts": [{"type": "tool_call", "id": "call_1", "name": "search", "arguments": {}}]});
    let result =
        json!({"role": "tool", "parts": [{"type": "tool_call_response", "id": "call_1", "response": "found"}]});
    let (first, title) = (Turn::new(1, [question.clone(), asks.clone()]), Turn::new(1, exchange(80)));
    let mut rig = Rig::new();
    rig.pass(&request([
        first.call(CALL, ROOT),
        Turn::new(1, [question, asks, result, answer]).call(3, ROOT),
        title.call(4, ROOT),
        first.root(),
    ]));
    rig.pass(&Turn::quoting(2, &[1]).request());
    assert_eq!(rig.groups(), [[1, 2]]);
    assert_has(&rig.response(2), json!({"linked_response_id": "r1-3"}));
}

#[test]
fn history_never_joins_two_users_two_explicit_ids_or_two_projects() {
    let named = |turn: Turn, id: &str| turn.on_call(json!({"gen_ai.conversation.id": id}));
    assert_groups(&[Turn::quoting(1, &[]), Turn::quoting(2, &[1]).on_root(json!({"user.id": "bob"}))], &[&[1], &[2]]);
    assert_groups(&[named(Turn::quoting(1, &[]), "a"), named(Turn::quoting(2, &[1]), "b")], &[&[1], &[2]]);

    let mut rig = Rig::after(&[Turn::quoting(1, &[])]);
    rig.send_to(
        "other",
        &Turn::quoting(2, &[1]).on_call(json!({"gen_ai.request.previous_response_id": "r1-2"})).request(),
    );
    rig.pipeline.finish().unwrap();
    assert_has(&rig.response(2), json!({"project": "other", "resolved_by": "new"}));
}

#[test]
fn an_explicit_id_survives_a_merge_and_a_minted_one_stops_no_match() {
    let minted = |turn: Turn| {
        let id = format!("intro_conv_{:032x}", turn.trace);
        turn.on_call(json!({"gen_ai.conversation.id": id}))
    };
    let rig = Rig::after(&[
        minted(Turn::quoting(1, &[])),
        minted(Turn::quoting(2, &[1])),
        Turn::quoting(3, &[1, 2]).on_call(json!({"gen_ai.conversation.id": "own"})),
    ]);
    assert_eq!([1, 2, 3].map(|trace| rig.conversation(&rig.response(trace))), ["default/own"; 3]);
}

#[test]
fn with_nobody_named_the_evidence_must_be_stronger() {
    let nameless = |turn: Turn| turn.on_root(json!({}));
    let short = [say("user", "Hi"), say("assistant", "Hello!")];
    assert_groups(&[Turn::quoting(1, &[]), Turn::quoting(2, &[1])].map(nameless), &[&[1, 2]]);
    assert_groups(&[Turn::new(1, short.clone()), after(&short, 2, &[])].map(nameless), &[&[1], &[2]]);
}

#[test]
fn the_state_of_a_turn_is_small_and_does_not_grow() {
    // A service gets no anchors once it has shown that it quotes exactly.
    for (mut rig, most) in [(Rig::new(), 1_500), (after_many_exact_turns(), 1_000)] {
        let mut size_after = |turns: std::ops::Range<u32>| {
            turns.for_each(|trace| rig.pass(&Turn::quoting(trace, &Vec::from_iter(1_000..trace)).request()));
            let own = rig.store.dump().into_iter().filter(|(key, _)| !key.contains(":fb-"));
            own.map(|(key, values)| key.len() + values.concat().len()).sum::<usize>()
        };
        let sizes = [1_000..1_010, 1_010..1_020, 1_020..1_050, 1_050..1_060].map(&mut size_after);
        let (early, late) = ((sizes[1] - sizes[0]) / 10, (sizes[3] - sizes[2]) / 10);
        assert!(late < most && late <= early + early / 50, "{early} bytes a turn, and later {late}");
    }
}
