//! The arithmetic of usage: tokens, and whatever else a call is billed for.
//!
//! A count may be within others: cache reads are within input, and cached audio is within both cache reads and audio
//! input. An unknown count is `None`, never zero. To add a kind, add its field to `Usage` in `schemas/traces.proto` and
//! its row to the table below, after the kinds that it is within.

use std::iter::Sum;

pub use crate::generated::Usage;

/// Declares [`UsageKind`] and ties each kind to its field of [`Usage`].
macro_rules! usage_kinds {
    ($($kind:ident { field: $field:ident, name: $name:literal, within: [$($whole:ident),*] },)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum UsageKind {
            $($kind,)*
        }

        impl UsageKind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            /// The name that the `genai-prices` list gives it.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            /// The nearest kinds that include it.
            pub const fn within(self) -> &'static [Self] {
                match self {
                    $(Self::$kind => &[$(Self::$whole),*],)*
                }
            }
        }

        impl Usage {
            pub fn get(&self, kind: UsageKind) -> Option<u64> {
                // Naming every field makes one that has no row a compile error.
                let Self { $($field,)* } = *self;
                match kind {
                    $(UsageKind::$kind => $field,)*
                }
            }

            pub fn set(&mut self, kind: UsageKind, count: Option<u64>) {
                match kind {
                    $(UsageKind::$kind => self.$field = count,)*
                }
            }
        }
    };
}

usage_kinds! {
    Input { field: input, name: "input_tokens", within: [] },
    Output { field: output, name: "output_tokens", within: [] },
    CacheRead { field: cache_read, name: "cache_read_tokens", within: [Input] },
    CacheWrite { field: cache_write, name: "cache_write_tokens", within: [Input] },
    Reasoning { field: reasoning, name: "output_reasoning_tokens", within: [Output] },
    CacheWrite1h { field: cache_write_1h, name: "cache_write_1h_tokens", within: [CacheWrite] },
    InputAudio { field: input_audio, name: "input_audio_tokens", within: [Input] },
    InputImage { field: input_image, name: "input_image_tokens", within: [Input] },
    InputVideo { field: input_video, name: "input_video_tokens", within: [Input] },
    CacheAudioRead { field: cache_audio_read, name: "cache_audio_read_tokens", within: [CacheRead, InputAudio] },
    CacheImageRead { field: cache_image_read, name: "cache_image_read_tokens", within: [CacheRead, InputImage] },
    OutputAudio { field: output_audio, name: "output_audio_tokens", within: [Output] },
    OutputImage { field: output_image, name: "output_image_tokens", within: [Output] },
    OutputVideo { field: output_video, name: "output_video_tokens", within: [Output] },
    OutputCitation { field: output_citation, name: "output_citation_tokens", within: [Output] },
    WebSearches { field: web_searches, name: "web_searches", within: [] },
    StorageSearches { field: storage_searches, name: "storage_searches", within: [] },
    SocialSearches { field: social_searches, name: "social_searches", within: [] },
    RerankSearches { field: rerank_searches, name: "rerank_searches", within: [] },
    CodeExecutions { field: code_executions, name: "code_executions", within: [] },
    AudioSeconds { field: audio_seconds, name: "audio_seconds", within: [] },
    InputAudioSeconds { field: input_audio_seconds, name: "input_audio_seconds", within: [AudioSeconds] },
    OutputAudioSeconds { field: output_audio_seconds, name: "output_audio_seconds", within: [AudioSeconds] },
    InputCharacters { field: input_characters, name: "input_characters", within: [] },
    InputPixels { field: input_pixels, name: "input_pixels", within: [] },
    InputTextMessages { field: input_text_messages, name: "input_text_messages", within: [] },
    InputDocumentPages { field: input_document_pages, name: "input_document_pages", within: [] },
    InputAnnotatedDocumentPages { field: input_annotated_document_pages, name: "input_annotated_document_pages", within: [InputDocumentPages] },
}

impl UsageKind {
    pub const COUNT: usize = Self::ALL.len();
    pub const TOTALS: [Self; 2] = [Self::Input, Self::Output];
    /// Nearly every call has only these, and records have a field for each.
    pub const COMMON: &[Self] = Self::ALL.split_at(Self::Reasoning as usize + 1).0;
    /// Records have these in `other_usage`.
    pub const OTHER: &[Self] = Self::ALL.split_at(Self::COMMON.len()).1;

    /// The parts that some providers leave out of this total. No token is in two of them.
    pub fn separable_parts(self) -> &'static [Self] {
        match self {
            Self::Input => &[Self::CacheRead, Self::CacheWrite],
            Self::Output => &[Self::Reasoning],
            _ => &[],
        }
    }

    /// Whether it is `whole`, or within it at any depth.
    pub fn counts_in(self, whole: Self) -> bool {
        self == whole || self.within().iter().any(|nearest| nearest.counts_in(whole))
    }

    pub fn is_tokens(self) -> bool {
        Self::TOTALS.iter().any(|total| self.counts_in(*total))
    }

    /// Its name in records and dialect files.
    pub fn record_name(self) -> &'static str {
        if self == Self::Reasoning { "reasoning_tokens" } else { self.name() }
    }
}

/// Input and output, with zero for unknown. Libraries that describe the same call agree on these more than on the parts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub input: u64,
    pub output: u64,
}

impl Totals {
    pub fn is_zero(self) -> bool {
        self == Self::default()
    }
}

impl Usage {
    pub fn from_fn(mut count: impl FnMut(UsageKind) -> Option<u64>) -> Self {
        let mut usage = Self::default();
        for &kind in UsageKind::ALL {
            usage.set(kind, count(kind));
        }
        usage
    }

    /// It has no count at all.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// It has a total of tokens. Parts alone do not say what a call used.
    pub fn is_known(&self) -> bool {
        self.input.is_some() || self.output.is_some()
    }

    /// It has a total of tokens, or something else that is billed, such as seconds of audio.
    pub fn is_billable(&self) -> bool {
        self.is_known() || self.other_counts().any(|(kind, _)| !kind.is_tokens())
    }

    pub fn totals(&self) -> Totals {
        Totals { input: self.input.unwrap_or(0), output: self.output.unwrap_or(0) }
    }

    /// Takes from `other` the counts that are unknown here.
    pub fn fill(&mut self, other: &Self) {
        *self = Self::from_fn(|kind| self.get(kind).or(other.get(kind)));
    }

    /// A count stays unknown only if it is unknown in both.
    pub fn add(&mut self, other: &Self) {
        *self = Self::from_fn(|kind| match (self.get(kind), other.get(kind)) {
            (Some(own), Some(theirs)) => Some(own.saturating_add(theirs)),
            (own, theirs) => own.or(theirs),
        });
    }

    /// What this counts beyond `other`. A kind with nothing left is unknown, and so are the parts of such a total.
    #[must_use]
    pub fn subtract(&self, other: &Self) -> Self {
        let left = |kind| self.get(kind)?.checked_sub(other.get(kind).unwrap_or(0)).filter(|left| *left > 0);
        Self::from_fn(|kind| left(kind).filter(|_| kind.within().iter().all(|whole| left(*whole).is_some())))
    }

    /// Completes this description of a call from another, and wins where the two disagree.
    pub fn complete_from(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        for total in UsageKind::TOTALS {
            // This may be the provider's own count, which leaves out the cache or the reasoning.
            let without_parts = other.get(total).and_then(|count| count.checked_sub(other.sum_of_parts(total)));
            if without_parts.is_some() && without_parts == self.get(total) {
                self.set(total, other.get(total));
                total.separable_parts().iter().for_each(|part| self.set(*part, other.get(*part).or(self.get(*part))));
            }
        }
        self.fill(other);
    }

    /// Adds its parts to a total that is known to leave them out, as Anthropic's input leaves out the cache.
    pub fn include_parts(&mut self, total: UsageKind) {
        let parts = self.sum_of_parts(total);
        self.set(total, self.get(total).map(|count| count.saturating_add(parts)));
    }

    /// Adds its parts to each total that is smaller than they are, and so cannot have included them.
    pub fn make_inclusive(&mut self) {
        for total in UsageKind::TOTALS {
            if self.get(total).is_some_and(|count| count < self.sum_of_parts(total)) {
                self.include_parts(total);
            }
        }
    }

    /// Cuts each part down until it fits in what it is within. Those that come first in the table keep the most.
    pub fn limit_parts(&mut self) {
        for total in UsageKind::TOTALS {
            let Some(mut room) = self.get(total) else { continue };
            for &part in total.separable_parts() {
                let kept = self.get(part).map(|count| count.min(room));
                self.set(part, kept);
                room -= kept.unwrap_or(0);
            }
        }
        for &kind in UsageKind::OTHER {
            let Some(count) = self.get(kind) else { continue };
            self.set(kind, Some(kind.within().iter().filter_map(|whole| self.get(*whole)).fold(count, u64::min)));
        }
    }

    /// Splits it so that nothing is in two counts. Each is then billed at its own rate: that of input is for the tokens
    /// that are neither cached nor audio, images or video. Kinds with nothing are left out.
    pub fn disjoint_counts(&self) -> impl Iterator<Item = (UsageKind, u64)> + use<> {
        let mut usage = *self;
        usage.make_inclusive();
        usage.infer_cached_media();
        let mut counts = [0_u64; UsageKind::COUNT];
        for &kind in UsageKind::ALL.iter().rev() {
            let Some(count) = usage.get(kind) else { continue };
            let narrower = UsageKind::ALL.iter().filter(|part| counts[**part as usize] > 0 && part.counts_in(kind));
            counts[kind as usize] = narrower.map(|part| counts[*part as usize]).fold(count, u64::saturating_sub);
        }
        UsageKind::ALL.iter().copied().zip(counts).filter(|(_, count)| *count > 0)
    }

    /// Where cache and media together exceed the input, at least so much of the media was read from the cache.
    fn infer_cached_media(&mut self) {
        let Some(input) = self.input else { return };
        let mut uncached = input.saturating_sub(self.sum_of_parts(UsageKind::Input));
        let mut unassigned = self.cache_read.unwrap_or(0);
        for (media, cached) in
            [(self.input_audio, &mut self.cache_audio_read), (self.input_image, &mut self.cache_image_read)]
        {
            let Some(media) = media else { continue };
            let cached = *cached.get_or_insert(media.saturating_sub(uncached).min(unassigned));
            uncached = uncached.saturating_sub(media.saturating_sub(cached));
            unassigned = unassigned.saturating_sub(cached);
        }
        // Cached video has no kind of its own, and is billed as any other cache read.
        self.input_video = self.input_video.map(|video| video.min(uncached));
    }

    /// The sum of a total's [separable parts](UsageKind::separable_parts).
    pub fn sum_of_parts(&self, total: UsageKind) -> u64 {
        total.separable_parts().iter().filter_map(|part| self.get(*part)).fold(0, u64::saturating_add)
    }

    /// The counts that records have in `other_usage`.
    pub fn other_counts(&self) -> impl Iterator<Item = (UsageKind, u64)> {
        UsageKind::OTHER.iter().filter_map(|&kind| Some((kind, self.get(kind).filter(|count| *count > 0)?)))
    }
}

impl Sum for Usage {
    fn sum<I: Iterator<Item = Self>>(usages: I) -> Self {
        let mut sum = Self::default();
        for usage in usages {
            sum.add(&usage);
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Input, output, cache read, cache write and reasoning, with `-` for unknown. Those left off are unknown too.
    fn usage(counts: &str) -> Usage {
        let mut counts = counts.split_whitespace();
        Usage::from_fn(|_| counts.next()?.parse().ok())
    }

    /// Each case is the first operand, the second, and the result.
    fn assert_results(operation: fn(&mut Usage, &Usage), cases: &[[&str; 3]]) {
        for [first, second, expected] in cases {
            let mut result = usage(first);
            operation(&mut result, &usage(second));
            assert_eq!(result, usage(expected), "of [{first}] and [{second}]");
        }
    }

    /// Each case is the usage before and after.
    fn assert_changes(change: fn(&mut Usage), cases: &[[&str; 2]]) {
        for [before, after] in cases {
            let mut result = usage(before);
            change(&mut result);
            assert_eq!(result, usage(after), "of [{before}]");
        }
    }

    #[test]
    fn each_kind_has_a_field_of_its_own_and_follows_those_that_it_is_within() {
        let numbered = Usage::from_fn(|kind| Some(kind as u64));
        for &kind in UsageKind::ALL {
            assert_eq!(numbered.get(kind), Some(kind as u64));
            assert!(kind.within().iter().all(|whole| (*whole as usize) < kind as usize), "{kind:?}");
        }
    }

    #[test]
    fn a_description_wins_over_another_unless_it_only_leaves_out_a_part() {
        assert_results(
            Usage::complete_from,
            &[
                ["100 20", "130 25 60", "100 20 60"],
                ["10 20", "90 50 80 - 30", "90 50 80 - 30"],
                ["10 20 0", "90 20 80", "90 20 80"],
                ["10 20", "95 20 80", "10 20 80"],
                ["", "9 1", "9 1"],
            ],
        );
    }

    #[test]
    fn zero_is_known_and_a_part_alone_is_not() {
        for (counts, is_empty, is_known, is_zero) in [
            ("", true, false, true),
            ("0", false, true, true),
            ("- - 7", false, false, true),
            ("- 3", false, true, false),
        ] {
            let usage = usage(counts);
            assert_eq!([usage.is_empty(), usage.is_known(), usage.totals().is_zero()], [is_empty, is_known, is_zero]);
        }
    }

    #[test]
    fn fill_takes_only_what_is_unknown() {
        assert_results(
            Usage::fill,
            &[["", "1 2 3 4 5", "1 2 3 4 5"], ["9 - 0", "1 2 3 - 5", "9 2 0 - 5"], ["9 8", "", "9 8"]],
        );
    }

    #[test]
    fn add_keeps_unknown_apart_from_zero_and_saturates() {
        let most = u64::MAX.to_string();
        assert_results(
            Usage::add,
            &[["10 20 3 4 5", "1 2 3 4 5", "11 22 6 8 10"], ["10 - 0", "- - - 4", "10 - 0 4"], [&most, "1", &most]],
        );
        assert_eq!(["1 2", "", "10 - 3"].map(usage).into_iter().sum::<Usage>(), usage("11 2 3"));
    }

    #[test]
    fn subtract_leaves_what_is_beyond() {
        assert_results(
            |first, second| *first = first.subtract(second),
            &[
                ["300 30 200 50 10", "", "300 30 200 50 10"],
                ["300 30 200 50 10", "100 10 80 50", "200 20 120 - 10"],
                ["300 30 200 - 10", "300 20", "- 10 - - 10"],
                ["100 0", "150 -", ""],
                ["", "100", ""],
            ],
        );
    }

    #[test]
    fn a_total_smaller_than_its_parts_gains_them() {
        assert_changes(
            Usage::make_inclusive,
            &[
                ["10 5 80 20 30", "110 35 80 20 30"],
                ["100 30 80 20 30", "100 30 80 20 30"],
                ["90 5 80 20", "190 5 80 20"],
                ["- - 80 20 30", "- - 80 20 30"],
            ],
        );
    }

    #[test]
    fn a_total_known_to_leave_out_its_parts_gains_them() {
        assert_changes(
            |usage| usage.include_parts(UsageKind::Input),
            &[["500 9 80 20 3", "600 9 80 20 3"], ["500", "500"], ["- - 80", "- - 80"]],
        );
    }

    #[test]
    fn parts_are_cut_to_fit() {
        assert_changes(
            Usage::limit_parts,
            &[["100 5 80 50 9", "100 5 80 20 5"], ["100 5 80 20", "100 5 80 20"], ["- 5 80", "- 5 80"]],
        );
    }

    #[test]
    fn nothing_is_in_two_disjoint_counts() {
        // After reasoning come one-hour writes; audio, image and video input; cached audio and images; audio output.
        for [counts, expected] in [
            ["100 30 60 15 10", "25 20 60 15 10"],
            ["10 5 60 - 9", "10 5 60 - 9"],
            ["100 - - 80 - 50", "20 - - 30 - 50"],
            ["100 30 40 - - - 50 - - 30 - 25", "40 5 10 - - - 20 - - 30 - 25"],
            ["100 - 80 - - - 90", "- - 10 - - - 20 - - 70"],
            ["100 - 80 - - - - - 90", "- - 80 - - - - - 20"],
            ["", ""],
        ] {
            let mut split = Usage::default();
            usage(counts).disjoint_counts().for_each(|(kind, count)| split.set(kind, Some(count)));
            assert_eq!(split, usage(expected), "of [{counts}]");
        }
    }
}
