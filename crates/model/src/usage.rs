//! The arithmetic of token counts.
//!
//! A count is a total, such as input, or a part of one, such as cache reads. An unknown count is `None`, never zero.
//! To add a kind, add its field to `Usage` in `schemas/traces.proto` and its row to the table below.

use std::iter::Sum;

pub use crate::generated::Usage;

/// Declares [`UsageKind`] and ties each kind to its field of [`Usage`].
macro_rules! usage_kinds {
    ($($kind:ident { field: $field:ident, name: $name:literal, part_of: $total:expr },)*) => {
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

            /// The total that includes it. `None` for a total.
            pub const fn part_of(self) -> Option<Self> {
                match self {
                    $(Self::$kind => $total,)*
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
    Input { field: input, name: "input_tokens", part_of: None },
    Output { field: output, name: "output_tokens", part_of: None },
    CacheRead { field: cache_read, name: "cache_read_tokens", part_of: Some(Self::Input) },
    CacheWrite { field: cache_write, name: "cache_write_tokens", part_of: Some(Self::Input) },
    Reasoning { field: reasoning, name: "output_reasoning_tokens", part_of: Some(Self::Output) },
}

impl UsageKind {
    pub const TOTALS: [Self; 2] = [Self::Input, Self::Output];

    /// The kinds that this total includes. No token is in two of them.
    pub fn parts(self) -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(move |kind| kind.part_of() == Some(self))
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

    /// It has a total. Parts alone do not say what a call used.
    pub fn is_known(&self) -> bool {
        self.input.is_some() || self.output.is_some()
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
        Self::from_fn(|kind| match kind.part_of() {
            Some(total) if left(total).is_none() => None,
            _ => left(kind),
        })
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

    /// Cuts the parts of each known total down until they fit in it. Those that come first in the table keep the most.
    pub fn limit_parts(&mut self) {
        for total in UsageKind::TOTALS {
            let Some(mut room) = self.get(total) else { continue };
            for part in total.parts() {
                let kept = self.get(part).map(|count| count.min(room));
                self.set(part, kept);
                room -= kept.unwrap_or(0);
            }
        }
    }

    /// The tokens of this kind that are in none of its parts, and so are billed at its own rate. Zero if unknown.
    pub fn exclusive(&self, kind: UsageKind) -> u64 {
        let count = self.get(kind).unwrap_or(0);
        // A total that is smaller than its parts has left them out already.
        count.checked_sub(self.sum_of_parts(kind)).unwrap_or(count)
    }

    fn sum_of_parts(&self, total: UsageKind) -> u64 {
        total.parts().filter_map(|part| self.get(part)).fold(0, u64::saturating_add)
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
    fn each_kind_has_a_field_of_its_own_and_counts_in_a_total() {
        let expected =
            Usage { input: Some(1), output: Some(2), cache_read: Some(3), cache_write: Some(4), reasoning: Some(5) };
        assert_eq!(usage("1 2 3 4 5"), expected);
        for &kind in UsageKind::ALL {
            assert!(UsageKind::TOTALS.contains(&kind.part_of().unwrap_or(kind)), "{kind:?}");
        }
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
    fn no_token_is_in_two_exclusive_counts() {
        for [counts, expected] in
            [["100 30 60 15 10", "25 20 60 15 10"], ["10 5 60 - 9", "10 5 60 0 9"], ["", "0 0 0 0 0"]]
        {
            assert_eq!(Usage::from_fn(|kind| Some(usage(counts).exclusive(kind))), usage(expected), "of [{counts}]");
        }
    }
}
