//! Tells whether a prompt asks for a summary. Nothing in a summary itself sets it apart from a recalled reply.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use spanloom_model::text::clip;

/// An instruction stands before or after the text that it is about, within so many bytes of an end.
const INSTRUCTION_BYTES: usize = 256;
/// The starts of words. Only ASCII is matched in either case.
const STEMS: &str = "summar|sum up|sum it up|sum this|sum the |recap|condens|résum|resumen|resumo|zusammenfass|riassu|\
    samenvat|özet|Özet|резюм|Резюм|总结|總結|摘要|要約|요약|لخص|تلخيص|सारांश|สรุป";

static SEARCH: LazyLock<Option<AhoCorasick>> = LazyLock::new(|| {
    AhoCorasick::builder().kind(Some(AhoCorasickKind::DFA)).ascii_case_insensitive(true).build(STEMS.split('|')).ok()
});

pub(crate) fn is_mentioned_in(text: &str) -> bool {
    let starts_word = |start: usize| !text[..start].ends_with(|before: char| before.is_ascii_alphabetic());
    SEARCH.as_ref().is_some_and(|search| search.find_iter(text).any(|found| starts_word(found.start())))
}

pub(crate) fn is_mentioned_at_an_end_of(text: &str) -> bool {
    let start = clip(text, INSTRUCTION_BYTES);
    let end = &text[text.ceil_char_boundary(text.len().saturating_sub(INSTRUCTION_BYTES))..];
    is_mentioned_in(start) || (start.len() < text.len() && is_mentioned_in(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stem_counts_only_at_the_start_of_a_word() {
        for (text, wanted) in [
            ("Please SUMMARISE it.", true),
            ("Résumez la conversation.", true),
            ("请总结以上对话", true),
            ("You are capable. Resume, I presume, with more capacity.", false),
            ("Assume the worst of this precaption.", false),
        ] {
            assert_eq!(is_mentioned_at_an_end_of(text), wanted, "{text}");
        }
    }
}
