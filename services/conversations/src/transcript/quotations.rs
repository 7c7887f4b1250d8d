//! Recognises the replies that a prompt quotes in another form, by the containment with which the resolver links turns.

use spanloom_matching::KnownReplies;

use crate::stored::Turn;

/// Gives each such quotation the `match_hash` of its reply, so that the two appear once. `turns` are in order.
pub(super) fn recognise(turns: &mut [Turn]) {
    if turns.iter().all(|turn| turn.recovered.is_empty()) {
        return;
    }
    let mut replies = KnownReplies::default();
    for turn in turns {
        for quotation in &mut turn.recovered {
            if let Some(reply) = replies.quoted_in_other_form(quotation.match_hash, quotation.reply_keys) {
                quotation.match_hash = reply.gist;
                quotation.distinctive &= reply.is_whole;
            }
        }
        for reply in turn.input_and_output().1 {
            replies.add(reply.match_hash, reply.reply_keys);
        }
    }
}
