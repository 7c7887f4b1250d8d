use spanloom_matching::ScopeKind::Person;
use spanloom_matching::{Fit, KeyKind, Phrases, Remainder, fit};
use spanloom_model::record::HistoryEvidence::{EmbeddedExchange, ForwardedReply, Summary};

use crate::{LONG_SENTENCE, QUESTION, SENTENCE, TestCall, by_anchor, fingerprints, give};

/// `chat` ends with the reply, and `prompt` is sent so many minutes later.
fn found(chat: &str, prompt: &str, minutes: u8) -> Option<Fit> {
    let mut give = give(0, chat);
    if chat.matches("A: ").count() == 1 {
        give.mark_as_first_turn();
    }
    let needs = TestCall::new(minutes, prompt, "").turn().needs;
    fit(&give, needs.iter().find(|need| need.kind() == KeyKind::Embedded).unwrap(), by_anchor(Person))
}

#[test]
fn an_exchange_is_found_in_any_layout() {
    let (q, a) = (QUESTION, SENTENCE);
    let cases = [
        (
            format!("U: Be brief.\nGuest: {q}\nBot:"),
            format!("U: Be brief.\nGuest: {q}\nBot: {a}\nGuest: And back?\nBot:"),
        ),
        (format!("S: So far:\nBe brief. | U: {q}"), format!("S: So far:\n{q}\n{a}\nBe brief. | U: And back?")),
        (format!("U: <in>{q}</in> Answer it."), format!("U: <in>{q}</in><out>{a}</out><in>And back?</in> Answer it.")),
        (
            format!("U: {q}"),
            format!(r#"U: [{{"role": "user", "text": "{q}"}}, {{"role": "assistant", "text": "{a}"}}]"#),
        ),
        (
            format!("U: Guest: {q}\nToday is a Monday."),
            format!("U: Guest: {q}\nBot: {a}\nGuest: Back?\nToday is a Tuesday."),
        ),
        (format!("U: {q}"), format!("U: {q} | U: Planner: {a} | U: And back?")),
        (format!("U: {q}"), format!("U: Guest: {q}\nBot: {}\nGuest: And back?", &a[..20])),
    ];
    for (first, second) in cases {
        let evidence = found(&format!("{first} | A: {a}"), &second, 1).and_then(|fit| fit.evidence);
        assert_eq!(evidence, Some(EmbeddedExchange), "{second}");
    }
}

#[test]
fn a_short_reply_may_follow_a_header_but_not_what_another_has_said() {
    let chat = format!("U: {QUESTION} | A: Which day?");
    let header = |sender: &str| format!("On Monday, 1 March 2027 at 10:04, {sender} wrote:");
    let dated = format!("U: {}\n> {QUESTION}\n{}\n> Which day?\nTomorrow.", header("Ann"), header("Bot"));
    assert!(found(&chat, &dated, 1).is_some());
    assert_eq!(found(&chat, &format!("U: Guest: {QUESTION}\nBot: {SENTENCE}\nBot: Which day?"), 1), None);
}

#[test]
fn a_speakers_name_and_a_word_in_common_are_no_exchange() {
    let prompt = |said: &str| format!(r#"U: {SENTENCE} {LONG_SENTENCE} [{{"role": "user", "text": "{said}"}}]"#);
    let chat = format!("{} | A: Yes we can.", prompt(QUESTION));
    assert_eq!(found(&chat, &prompt(&format!("Yes, hello again to all of you. {QUESTION}")), 1), None);
}

#[test]
fn a_reply_alone_counts_only_as_a_summary_or_as_work_handed_on() {
    let a = LONG_SENTENCE;
    let answer = format!("S: You plan. | U: {QUESTION} | A: {a}");
    let bare = format!("U: {QUESTION} | A: {a}");
    let proofread = format!("U: Proofread: {} | A: {a}", a.replace("river", "rivver"));
    let dated = format!("S: You plan. It is 9:04. | U: {QUESTION} | A: {a}");
    let of_document = format!("U: Summarize this.\n{SENTENCE} {a} | A: {a}");
    let summary = format!("S: You plan. | U: Hi | A: Hello | U: Summarize the above. | A: {a}");
    let cases = [
        ("a memory in the system prompt", &answer, format!("S: You plan. You once said: {a} | U: Hi"), 1, None),
        ("a memory before the question", &answer, format!("S: You plan. | U: Memory: {a}\nAny hotels?"), 1, None),
        ("for another agent", &answer, format!("S: You check. | U: Draft: {a}\nIs it right?"), 1, Some(ForwardedReply)),
        ("as all that is asked", &bare, format!("U: Planner: {a}"), 1, Some(ForwardedReply)),
        ("the same agent's next input", &answer, format!("S: You plan. | U: {a}"), 1, None),
        ("the same task's next input", &proofread, format!("U: Proofread: {a}"), 1, None),
        ("with another date", &dated, format!("S: You plan. It is 9:05. | U: Memory: {a}\nAny hotels?"), 1, None),
        ("the summary of a document", &of_document, format!("U: Translate this.\n{a}"), 1, None),
        ("much later", &answer, format!("S: You check. | U: {a}"), 11, None),
        ("a summary", &summary, format!("S: You plan. | U: So far: {a} | U: Go on"), 200, Some(Summary)),
        ("one in the system prompt", &summary, format!("S: You plan. So far: {a} | U: Go on"), 60, Some(Summary)),
        ("an old one there", &summary, format!("S: You plan. So far: {a} | U: Go on"), 61, None),
    ];
    for (case, chat, prompt, minutes, wanted) in cases {
        assert_eq!(found(chat, &prompt, minutes).and_then(|fit| fit.evidence), wanted, "{case}");
    }
}

#[test]
fn what_other_chats_have_too_is_no_history() {
    let exchange = format!("Guest: {QUESTION}\nBot: {SENTENCE}");
    let cases = [
        (
            "a reply after another question",
            format!("U: {QUESTION} | A: {SENTENCE}"),
            format!("U: Guest: Any hotels near the sea?\nBot: {SENTENCE}\nGuest: Hi"),
        ),
        (
            "an example that the model repeated",
            format!("S: {exchange} | U: {QUESTION} | A: {SENTENCE}"),
            format!("S: {exchange} | U: Hi"),
        ),
        (
            "an exchange recalled from the middle of a chat",
            format!("U: Any hotels near the sea? | A: There are three of them. | U: {QUESTION} | A: {SENTENCE}"),
            format!("S: Recalled:\n{exchange} | U: Hi"),
        ),
        (
            "an example that the user asked too",
            format!("U: {exchange}\nGuest: {QUESTION} | A: The first train leaves at seven."),
            format!("U: {exchange}\nGuest: Hi"),
        ),
        (
            "a refusal from a template that speaks of a summary",
            format!("U: Summarize the text, or say: {SENTENCE}\nText: Rain. | A: {SENTENCE}"),
            format!("U: Summarize the text, or say: {SENTENCE}\nText: Snow."),
        ),
        (
            "a label that the next input starts with",
            "U: Classify as one of: booking, thanks.\nText: In Delhi please.\nLabel: | A: thanks".into(),
            "U: Classify as one of: booking, thanks.\nText: Thanks. Book that room now.\nLabel:".into(),
        ),
    ];
    for (case, chat, prompt) in cases {
        assert_eq!(found(&chat, &prompt, 1), None, "{case}");
    }
}

#[test]
fn what_follows_the_reply_is_what_the_message_adds() {
    let chat = format!("U: {QUESTION} | A: {SENTENCE}");
    let history = format!("Guest: {QUESTION}\nBot: {SENTENCE}");
    let mut cases = vec![
        (format!("{history}\nGuest: Good. And back?\nBot:"), "Good. And back?".to_owned()),
        (format!("{QUESTION}\n{SENTENCE}\nError: refused"), "Error: refused".into()),
        (format!("<in>{QUESTION}</in><out>{SENTENCE}</out><in>And back?</in>"), "And back?".into()),
        (
            format!(r#"[{{"text": "{QUESTION}"}}, {{"text": "{SENTENCE}"}}, {{"text": "A \"late\" one"}}]"#),
            r#"A "late" one"#.into(),
        ),
        (format!("客：{QUESTION}\n答：{SENTENCE}\n客：回程呢？\n答："), "回程呢？".into()),
    ];
    for said in
        ["Is it [urgent]", r#""Quoted" {"a": 1}"#, "Thanks. 🙂", "🙂", "<b>Now</b>", "My options are:", "Note: two"]
    {
        cases.push((format!("{history}\nGuest: {said}\nBot:"), said.into()));
    }
    // The new question comes first, and so nothing is cut.
    for text in [
        format!("Question: Book it.\n{history}\nToday is a Monday."),
        format!("Refund me.\n{history}"),
        format!("Guest: Book it.\n{history}\nGuest: Hi"),
    ] {
        cases.push((text.clone(), text));
    }
    for (text, wanted) in cases {
        let prompt = format!("U: {text}");
        let rest = match found(&chat, &prompt, 1).unwrap().embedding.unwrap().remainder {
            Remainder::Tail(tail) => tail.of(&text, &fingerprints(&prompt)[0]).unwrap(),
            Remainder::Nothing | Remainder::NothingUpToHere => String::new(),
            Remainder::All => text.clone(),
        };
        assert_eq!(rest, wanted, "{text}");
    }
}

#[test]
fn a_stock_reply_that_was_taken_for_a_template_still_counts_after_the_users_own_question() {
    let mut phrases = Phrases::default();
    let mut need_with = |question: &str| {
        let prompt = format!("U: Guest: {question}\nBot: {SENTENCE}\nGuest: Thanks");
        let needs = TestCall::new(1, &prompt, "").turn().needs;
        let mut need = needs.into_iter().find(|need| need.kind() == KeyKind::Embedded).unwrap();
        phrases.anchor_need(1, &mut need);
        phrases.note_first_turn(1, &need);
        need
    };
    let common_question = "Can you check that again?";
    let common = Vec::from_iter((0..10).map(|_| need_with(common_question))).pop().unwrap();
    for (question, need, wanted) in [(QUESTION, need_with(QUESTION), true), (common_question, common, false)] {
        let give = give(0, &format!("U: {question} | A: {SENTENCE}"));
        assert_eq!(fit(&give, &need, by_anchor(Person)).is_some(), wanted, "{question}");
    }
}

#[test]
fn a_template_that_shows_how_a_reply_starts_is_no_part_of_it() {
    let template = "Answer so:\nThought: Do I need a tool? No\nAI: [your reply]\nBegin!";
    let chat = format!("U: {template}\nNew input: {QUESTION} | A: Thought: Do I need a tool? No\nAI:{SENTENCE}");
    let fit = found(&chat, &format!("U: {template}\nHuman: {QUESTION}\nAI: {SENTENCE}\nNew input: Thanks"), 1);
    assert_eq!(fit.and_then(|fit| fit.evidence), Some(EmbeddedExchange));
}
