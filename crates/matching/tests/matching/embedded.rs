use spanloom_matching::ScopeKind::Person;
use spanloom_matching::{Fit, KeyKind, Remainder, fit, text_of_last};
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
fn a_reply_alone_counts_only_as_a_summary_or_as_work_handed_on() {
    let a = LONG_SENTENCE;
    let answer = format!("S: You plan. | U: {QUESTION} | A: {a}");
    let summary = format!("S: You plan. | U: Hi | A: Hello | U: Summarize the above. | A: {a}");
    let cases = [
        ("a memory in the system prompt", &answer, format!("S: You plan. You once said: {a} | U: Hi"), 1, None),
        ("a memory before the question", &answer, format!("S: You plan. | U: Memory: {a}\nAny hotels?"), 1, None),
        ("for another agent", &answer, format!("S: You check. | U: Draft: {a}\nIs it right?"), 1, Some(ForwardedReply)),
        ("as all that is asked", &answer, format!("S: You plan. | U: Planner: {a}"), 1, Some(ForwardedReply)),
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
    ];
    for (case, chat, prompt) in cases {
        assert_eq!(found(&chat, &prompt, 1), None, "{case}");
    }
}

#[test]
fn what_follows_the_reply_is_what_the_message_adds() {
    let chat = format!("U: {QUESTION} | A: {SENTENCE}");
    let cases = [
        (format!("Guest: {QUESTION}\nBot: {SENTENCE}\nGuest: Good. And back?\nBot:"), Some("Good. And back?")),
        (format!("{QUESTION}\n{SENTENCE}\nAnd back"), Some("And back")),
        (format!("<in>{QUESTION}</in><out>{SENTENCE}</out><in>And back?</in>"), Some("And back?")),
        (format!("客：{QUESTION}\n答：{SENTENCE}\n客：回程呢？\n答："), Some("回程呢？")),
        (format!("Guest: {QUESTION}\nBot: {SENTENCE}"), None),
    ];
    for (text, wanted) in cases {
        let prompt = format!("U: {text}");
        let rest = match found(&chat, &prompt, 1).unwrap().embedding.unwrap().remainder {
            Remainder::Last(count) => text_of_last(&text, &fingerprints(&prompt)[0], count),
            Remainder::Nothing => None,
            Remainder::All => Some(&text[..]),
        };
        assert_eq!(rest, wanted, "{text}");
    }
}
