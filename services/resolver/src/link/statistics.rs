//! What one resolver has seen of each service's prompts. It is not stored.
//!
//! Anchors triple the writes of a turn, and a service that quotes its replies exactly has no use for them. So once a
//! service has shown that it does, only its first turns get them, which is enough to notice a change, and the few
//! replies that depend on them.

use foldhash::HashMap;
use spanloom_matching::{Fit, KeyKind, LinkKey, Phrases};
use spanloom_model::record::HistoryEvidence;

use crate::analyse::{Analysis, ConversationPart};

/// After so many turns with no edited or embedded reply, a service is taken to quote exactly. Even in a backlog that is
/// read in any order, some among so many find the turn before them.
const TURNS_TO_TRUST: u32 = 512;
/// The same once it has had such a reply, which may be rare: a hand-over, or a caller who cuts in.
const TURNS_TO_TRUST_AGAIN: u32 = 20_000;
/// A turn with an ID of its own is hardly ever looked for by its text. One in so many gets anchors all the same.
const SAMPLE_EVERY: u32 = 16;
/// Past this, all is forgotten and learnt again.
const MAX_SERVICES: usize = 4_096;

#[derive(Default)]
pub(crate) struct Statistics {
    phrases: Phrases,
    services: HashMap<u64, Quoting>,
}

#[derive(Clone, Copy, Default)]
struct Quoting {
    /// A turn has been found by an edited or embedded reply.
    has_been_inexact: bool,
    /// One has been found by an embedded reply.
    has_embedded: bool,
    /// Since the last such turn, or since the start.
    turns: u32,
}

impl Quoting {
    fn is_trusted(self) -> bool {
        self.turns >= if self.has_been_inexact { TURNS_TO_TRUST_AGAIN } else { TURNS_TO_TRUST }
    }
}

impl Statistics {
    pub fn choose_anchors(&mut self, analysis: &mut Analysis) {
        for part in &mut analysis.parts {
            part.announces_anchors = self.may_be_inexact(part);
            let service = part.scopes.service;
            let is_later_turn = part.keys.needs.iter().any(LinkKey::implies_earlier_turn);
            for give in part.keys.gives[..part.own_gives].iter_mut().filter(|give| give.is_history()) {
                self.phrases.count_reply(service, give);
                if part.announces_anchors || !is_later_turn || give.depends_on_anchors() {
                    self.phrases.anchor_give(service, part.scopes.narrowest(), give);
                } else {
                    // It gets this one only if it turns out to continue nothing, so no time is spent on the choice.
                    give.anchors.truncate(1);
                }
            }
            for need in part.keys.needs.iter_mut().filter(|need| need.kind() == KeyKind::Embedded) {
                self.phrases.anchor_need(service, need);
            }
        }
    }

    /// Whether a prompt of the part looks like those in which its service has embedded history.
    pub(super) fn expects_history(&self, part: &ConversationPart) -> bool {
        self.is_inexact(part)
            && part.keys.needs.iter().any(|need| self.phrases.expects_history(part.scopes.service, need))
    }

    fn quoting(&self, part: &ConversationPart) -> Quoting {
        self.services.get(&part.scopes.service).copied().unwrap_or_default()
    }

    /// Whether its service has lately edited or embedded a reply.
    pub(super) fn is_inexact(&self, part: &ConversationPart) -> bool {
        let quoting = self.quoting(part);
        quoting.has_been_inexact && !quoting.is_trusted()
    }

    /// Whether a prompt of the part may have history that nothing marks: its service is not known to quote exactly, and
    /// either has embedded a reply before, or has sent what looks like several speakers.
    pub(super) fn may_hide_history(&self, part: &ConversationPart) -> bool {
        let quoting = self.quoting(part);
        let mut embedded = part.keys.needs.iter().filter(|need| need.kind() == KeyKind::Embedded);
        !quoting.is_trusted() && embedded.any(|need| quoting.has_embedded || need.may_have_several_speakers())
    }

    /// Whether its service is inexact, or has yet to show that it is not.
    pub(super) fn may_be_inexact(&self, part: &ConversationPart) -> bool {
        !self.quoting(part).is_trusted()
    }

    /// Whether a give of a decided part is worth listing under its anchors.
    pub(super) fn needs_anchors(&self, part: &ConversationPart, give: &LinkKey) -> bool {
        let quoting = self.quoting(part);
        let may_be_looked_for = match part.explicit {
            Some(_) => part.is_unlinked && quoting.turns.is_multiple_of(SAMPLE_EVERY),
            None => part.is_unlinked,
        };
        let is_words = |give: &LinkKey| give.is_history() && !give.is_tool_request();
        // A tool's argument is taken for the answer only in a turn that has no other.
        let may_be_answer = || is_words(give) || !part.keys.gives.iter().any(is_words);
        (may_be_looked_for && may_be_answer()) || part.announces_anchors_of(give) || !quoting.is_trusted()
    }

    /// Learns from a part that has just been decided.
    pub(super) fn note_turn(&mut self, part: &ConversationPart) {
        let service = part.scopes.service;
        if self.services.len() >= MAX_SERVICES {
            self.services.clear();
        }
        let quoting = self.services.entry(service).or_default();
        quoting.turns = quoting.turns.saturating_add(1);
        if part.is_unlinked && !self.expects_history(part) {
            let embedded = part.keys.needs.iter().filter(|need| need.kind() == KeyKind::Embedded);
            embedded.for_each(|need| self.phrases.note_first_turn(service, need));
        }
    }

    /// Learns from a give that a call of the part follows, or that has joined it to another.
    pub(super) fn note_fit(&mut self, part: &ConversationPart, fit: &Fit) {
        let service = part.scopes.service;
        if fit.embedding.is_some() || fit.evidence == Some(HistoryEvidence::EditedReply) {
            let has_embedded = fit.embedding.is_some() || self.quoting(part).has_embedded;
            self.services.insert(service, Quoting { has_been_inexact: true, has_embedded, turns: 0 });
        }
        if let Some(embedding) = &fit.embedding {
            self.phrases.note_embedding(service, embedding);
        }
    }
}
