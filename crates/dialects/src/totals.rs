//! Makes a call's input and output what the provider billed, where its library has left something out or made it up.

use spanloom_model::facts::Call;
use spanloom_model::usage::{Usage, UsageKind};

/// Models whose own total has tokens that their output count lacks: their reasoning.
const REASONING_APART: [&str; 3] = ["gemini", "gemma", "grok"];
/// Models whose own input count leaves out the cache.
const CACHE_APART: [&str; 2] = ["claude", "nova"];

/// Adds the parts to each total that the `stated` total of both shows to lack them. Says whether that explains it.
pub(crate) fn add_left_out_parts(usage: &mut Usage, stated: u64) -> bool {
    let Some(gap) = gap(usage, stated) else { return false };
    let cache = usage.sum_of_parts(UsageKind::Input);
    let reasoning = usage.sum_of_parts(UsageKind::Output);
    let one_cache_part = [usage.cache_read, usage.cache_write].contains(&Some(gap));
    let (to_input, to_output) = match gap {
        _ if gap == cache + reasoning => (cache, reasoning),
        _ if gap == cache || one_cache_part => (gap, 0),
        _ if gap == reasoning => (0, gap),
        _ => return false,
    };
    usage.input = usage.input.map(|input| input + to_input);
    usage.output = usage.output.map(|output| output + to_output);
    true
}

/// How many tokens `stated` has beyond input and output, if any.
fn gap(usage: &Usage, stated: u64) -> Option<u64> {
    stated.checked_sub(usage.input? + usage.output?).filter(|gap| *gap > 0)
}

/// Lets the stated total of a call decide what its counts leave out.
pub(crate) fn agree_with_stated(call: &mut Call, stated: u64, writes_reply: bool) {
    let model = call.model().to_ascii_lowercase();
    let is_among = |families: &[&str]| families.iter().any(|family| model.contains(family));
    let usage = &mut call.usage;
    match (usage.input, usage.output) {
        (None, None) if !writes_reply => usage.input = Some(stated),
        (None, Some(output)) => usage.input = stated.checked_sub(output).filter(|input| *input > 0),
        (Some(input), None) => usage.output = stated.checked_sub(input).filter(|output| *output > 0),
        _ => {}
    }
    if add_left_out_parts(usage, stated) {
        return;
    }
    let Some(gap) = gap(usage, stated) else { return };
    match usage.reasoning.filter(|reasoning| *reasoning > 0) {
        None if is_among(&REASONING_APART) => {
            usage.reasoning = Some(gap);
            usage.include_parts(UsageKind::Output);
        }
        // The rest is what the model's own tools added to the prompt.
        Some(reasoning) if is_among(&REASONING_APART) => {
            let left_out = if gap > reasoning { reasoning } else { 0 };
            usage.output = usage.output.map(|output| output + left_out);
            usage.input = usage.input.map(|input| input + gap - left_out);
        }
        _ if is_among(&CACHE_APART) && usage.sum_of_parts(UsageKind::Input) == 0 => {
            usage.input = usage.input.map(|input| input + gap);
        }
        // No other provider is known to leave tokens out, so the total is taken for a mistake.
        _ => return,
    }
    call.usage_is_inferred = true;
}

/// No call has an empty prompt. Libraries write zeros where a call failed, or a stream was cut before its usage came.
pub(crate) fn forget_zeros(usage: &mut Usage) {
    if usage.is_known() && usage.totals().is_zero() {
        *usage = Usage::from_fn(|kind| usage.get(kind).filter(|count| *count > 0));
    } else if usage.input == Some(0) {
        usage.input = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Input, output, cache read, cache write and reasoning, with `-` for unknown.
    fn usage(counts: &str) -> Usage {
        let mut counts = counts.split_whitespace();
        Usage::from_fn(|_| counts.next()?.parse().ok())
    }

    #[test]
    fn a_stated_total_decides_what_the_counts_leave_out() {
        let cases = [
            ("nothing", "gpt-4o", "100 20 60 - 5", 120, "100 20 60 - 5", false),
            ("the cache", "claude", "100 20 60 10", 190, "170 20 60 10", false),
            ("cache writes", "claude", "100 20 60 10", 130, "110 20 60 10", false),
            ("reasoning", "grok-4", "100 20 60 - 5", 125, "100 25 60 - 5", false),
            ("both", "house", "100 20 60 - 5", 185, "160 25 60 - 5", false),
            ("thoughts that it does not count", "gemini-2.5-pro", "100 20", 400, "100 300 - - 280", true),
            ("thoughts and a tool's prompt", "gemini-2.5-pro", "100 20 - - 30", 400, "350 50 - - 30", true),
            ("a cache that it does not count", "claude", "100 20", 400, "380 20", true),
            ("a total that makes no sense", "gpt-4o", "100 20", 400, "100 20", false),
            ("a total that is too small", "gemini-2.5-pro", "100 20", 20, "100 20", false),
            ("the output", "gpt-4o", "100", 120, "100 20", false),
            ("the input", "gpt-4o", "- 20", 120, "100 20", false),
            ("which is which", "gpt-4o", "", 120, "", false),
        ];
        for (case, model, counts, stated, wanted, is_inferred) in cases {
            let mut call = Call { request_model: model.into(), usage: usage(counts), ..Call::default() };
            agree_with_stated(&mut call, stated, true);
            assert_eq!((call.usage, call.usage_is_inferred), (usage(wanted), is_inferred), "{case}");
        }
    }

    #[test]
    fn zeros_are_unknown_unless_only_the_output_is() {
        for [counts, wanted] in [["0 0 0 0", ""], ["0", ""], ["- 0", ""], ["0 7", "- 7"], ["7 0", "7 0"]] {
            let mut found = usage(counts);
            forget_zeros(&mut found);
            assert_eq!(found, usage(wanted), "of [{counts}]");
        }
    }
}
