use spanloom_matching::Confidence::{Probable, Sure, Weak};
use spanloom_matching::ScopeKind::{Person, Service, Session};
use spanloom_matching::{Confidence, KeyKind, LinkKey, ScopeKind, fit};

use crate::{DAY, LONG_SENTENCE, MINUTE, PARAGRAPH, PHRASE, QUESTION, SENTENCE, WORD, give, lookup, need};

fn confidence(give: &LinkKey, need: &LinkKey, scope: ScopeKind) -> Option<Confidence> {
    assert_eq!(give.hash, need.hash, "they would never meet");
    // As it comes from the store.
    let give = LinkKey { hash: 0, ..give.clone() };
    fit(&give, need, lookup(need, scope)).map(|fit| fit.score.confidence())
}

/// Each case has its name, the chat that the giver had, the chat that the needer quotes, and the outcome.
fn assert_cases(scope: ScopeKind, cases: &[(&str, String, String, Option<Confidence>)]) {
    for (case, given, quoted, wanted) in cases {
        assert_eq!(confidence(&give(1, given), &need(2, quoted), scope), *wanted, "{case}");
    }
}

#[test]
fn a_longer_reply_is_better_evidence() {
    for (reply, wanted) in
        [(WORD, Weak), (PHRASE, Weak), (SENTENCE, Probable), (LONG_SENTENCE, Probable), (PARAGRAPH, Sure)]
    {
        let chat = format!("U: {QUESTION} | A: {reply}");
        assert_eq!(confidence(&give(1, &chat), &need(2, &chat), Person), Some(wanted), "{reply}");
    }
    let [whole, added_to] = ["", " Sources: none"].map(|end| format!("U: {QUESTION} | A: {PARAGRAPH}{end}"));
    assert_cases(Person, &[("another ending", whole, added_to, Some(Probable))]);
}

#[test]
fn the_question_counts_for_or_against() {
    let chat = |question: &str, reply: &str| format!("U: {question} | A: {reply}");
    let wrapped = format!("Context: the timetable. Question: {QUESTION}");
    let huge = "many words ".repeat(100);
    assert_cases(
        Person,
        &[
            ("the same", chat(QUESTION, PARAGRAPH), chat(QUESTION, PARAGRAPH), Some(Sure)),
            ("the same few words", chat("Go on", PARAGRAPH), chat("Go on", PARAGRAPH), Some(Probable)),
            ("wrapped", chat(&wrapped, LONG_SENTENCE), chat(QUESTION, LONG_SENTENCE), Some(Probable)),
            ("too long to compare", chat(&huge, WORD), chat(QUESTION, WORD), Some(Weak)),
            ("not quoted", chat(QUESTION, WORD), format!("A: {WORD}"), Some(Weak)),
            ("another, before a word", chat("Is breakfast included?", WORD), chat(QUESTION, WORD), None),
            (
                "another, before a sentence",
                chat("Is breakfast included?", SENTENCE),
                chat(QUESTION, SENTENCE),
                Some(Weak),
            ),
        ],
    );
}

#[test]
fn so_do_the_replies_before_it() {
    let after = |earlier: &[&str]| {
        let earlier: String = earlier.iter().map(|reply| format!("U: Well? | A: {reply} | ")).collect();
        format!("{earlier}U: {QUESTION} | A: {SENTENCE}")
    };
    assert_cases(
        Person,
        &[
            ("none", after(&[]), after(&[]), Some(Probable)),
            ("the same", after(&["one"]), after(&["one"]), Some(Sure)),
            ("cut by a window", after(&["one", "two"]), after(&["two"]), Some(Sure)),
            ("all cut", after(&["one"]), after(&[]), Some(Probable)),
            ("shifted by a notice", after(&["one"]), after(&["one", "notice"]), Some(Probable)),
            ("where the giver had none", after(&[]), after(&["summary"]), Some(Weak)),
            ("another", after(&["one"]), after(&["two"]), None),
            ("the same and then another", after(&["one", "three"]), after(&["two", "three"]), Some(Weak)),
        ],
    );
}

#[test]
fn a_wider_scope_takes_more_evidence() {
    let cases = [
        (format!("A: {WORD}"), [true, false, false]),
        ("U: Hi | A: Hello!".to_owned(), [true, true, false]),
        (format!("U: {QUESTION} | A: {WORD}"), [true, true, true]),
    ];
    for (chat, wanted) in cases {
        let matches = |scope| confidence(&give(1, &chat), &need(2, &chat), scope).is_some();
        assert_eq!([Person, Session, Service].map(matches), wanted, "{chat}");
    }
}

#[test]
fn a_prompt_that_quotes_an_example_does_not_continue_its_echo() {
    let example = format!("U: Is breakfast included? | A: {PARAGRAPH}");
    let echo = format!("{example} | U: {QUESTION} | A: {PARAGRAPH}");
    assert_cases(Person, &[("the example", echo.clone(), example, None), ("the echo", echo.clone(), echo, Some(Sure))]);
}

#[test]
fn nor_does_it_continue_a_user_who_asked_just_what_the_example_does() {
    let example = format!("U: {QUESTION} | A: {PARAGRAPH}");
    let asked = format!("{example} | {example}");
    assert_cases(Person, &[("the example", asked.clone(), example, None), ("both", asked.clone(), asked, Some(Sure))]);
}

#[test]
fn the_give_has_to_come_first_and_within_the_retention() {
    let cases = [
        ("at once", SENTENCE, 0, true),
        ("within the skew of clocks", SENTENCE, -2_000, true),
        ("beyond it", SENTENCE, -2_001, false),
        ("at the end of the retention", SENTENCE, DAY, true),
        ("after it", PARAGRAPH, DAY + 1, false),
        ("by a broken clock, with sure evidence", PARAGRAPH, -1_000 * DAY, true),
        ("by a broken clock, with less", SENTENCE, 1_000 * DAY, false),
    ];
    for (case, reply, gap, wanted) in cases {
        let chat = format!("U: {QUESTION} | A: {reply}");
        let give = give(1, &chat);
        let need = LinkKey { time: give.time + gap, ..need(2, &chat) };
        assert_eq!(confidence(&give, &need, Person).is_some(), wanted, "{case}");
    }
}

#[test]
fn ids_and_retries_need_no_context() {
    let key =
        |kind: KeyKind, call: u8, time| LinkKey { kind: kind.into(), call: vec![call], time, ..LinkKey::default() };
    let cases = [
        ("a response ID, at any time", KeyKind::ResponseId, 2, -DAY, Some(Sure)),
        ("a call's own response ID", KeyKind::ResponseId, 1, 0, None),
        ("a minted ID", KeyKind::MintedId, 1, -DAY, Some(Sure)),
        ("a prompt retry", KeyKind::Retry, 2, 10 * MINUTE, Some(Sure)),
        ("a late retry", KeyKind::Retry, 2, 10 * MINUTE + 1, None),
        ("a retry before the failure", KeyKind::Retry, 2, -1, None),
    ];
    for (case, kind, needer, gap, wanted) in cases {
        assert_eq!(confidence(&key(kind, 1, 0), &key(kind, needer, gap), Person), wanted, "{case}");
    }
}
