//! From the values that were found to a span's facts, in steps.

use spanloom_model::facts::{Call, Facts, Operation};
use spanloom_model::usage::{Usage, UsageKind};

use crate::features::Features;
use crate::field::Field;
use crate::found::Found;
use crate::hooks::Hook;
use crate::operation::{self, OperationSource};
use crate::{Dialect, DialectSettings, billing, call, context, totals, usage};

/// One thing that may set or change facts.
#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    /// Each fact from its own source.
    Sources,
    /// From inside the JSON that the field holds.
    Inside(Field),
    /// The dialect says that a total leaves a part out.
    UsageConvention(&'a Dialect),
    Hook(&'a Dialect, Hook),
    Rule(&'a Dialect, usize),
    SpanName,
    /// A part was larger than its total.
    PartAdded,
    StatedTotal,
    /// Zeros stood for counts that never came.
    Zeros,
    Resource,
    MintedId,
}

/// Sees the facts after each step. That is how `explain` knows where each came from, at no cost to the labeler.
pub(crate) trait Observer<'a> {
    fn after(&mut self, step: Step<'a>, facts: &Facts);

    /// For a step that changes only the call.
    fn after_call(&mut self, step: Step<'a>, call: &Call);
}

pub(crate) struct Unobserved;

impl Observer<'_> for Unobserved {
    fn after(&mut self, _: Step<'_>, _: &Facts) {}

    fn after_call(&mut self, _: Step<'_>, _: &Call) {}
}

pub(crate) fn read<'a>(
    found: &Found<'_, 'a>,
    operation_source: OperationSource<'_>,
    settings: &DialectSettings,
    observer: &mut impl Observer<'a>,
) -> Facts {
    let is_tool = found.operation == Operation::ExecuteTool;
    let mut facts = Facts {
        operation: found.operation.into(),
        context: context::read(found, settings),
        call: call::read(found, operation_source),
        tool_name: if is_tool { found.text(Field::ToolName) } else { String::new() },
        tool_call_id: if is_tool { found.text(Field::ToolCallId) } else { String::new() },
        task_outcome: found.text(Field::TaskOutcome),
        workflow_description: found.text(Field::WorkflowDescription),
        parents_may_be_dropped: found
            .decide(Features::PARENT_RULES, |rule| rule.parents_may_be_dropped)
            .is_some_and(|rule| rule.value),
        in_spans_and_logs: found.has_trait(|rule| rule.in_spans_and_logs),
        session_is_conversation: context::takes_session_from_above(found, settings),
        ..Facts::default()
    };
    observer.after(Step::Sources, &facts);
    if facts.call.is_some()
        && let Some(rule) = found.decide(Features::CALL_RULES, |rule| rule.counts_as_call).filter(|rule| !rule.value)
    {
        facts.call = None;
        observer.after(Step::Rule(rule.dialect, rule.rule_number), &facts);
    }
    if let Some(call) = &mut facts.call {
        complete_call(found, call, observer);
    }
    for dialect in found.dialects_using(Features::HOOKS) {
        for hook in dialect.hooks.iter() {
            hook.run(found, &mut facts);
            observer.after(Step::Hook(dialect, *hook), &facts);
        }
    }
    operation::name_subject(found, &mut facts);
    observer.after(Step::SpanName, &facts);
    if let Some(call) = &mut facts.call {
        call.usage.make_inclusive();
        observer.after_call(Step::PartAdded, call);
        totals::forget_zeros(&mut call.usage);
        observer.after(Step::Zeros, &facts);
    }
    facts
}

/// Fills the call's gaps from the objects that the span holds, and makes its totals include their parts.
fn complete_call<'a>(found: &Found<'_, 'a>, call: &mut Call, observer: &mut impl Observer<'a>) {
    let own = call.usage;
    usage::read_object(found.node(Field::ProviderUsage), |counts| {
        billing::read_usage_object(counts, call);
        call.usage.complete_from(&usage::of_provider(counts));
        observer.after_call(Step::Inside(Field::ProviderUsage), call);
    });
    if found.operation.calls_model() {
        call::read_response(found, call);
        observer.after_call(Step::Inside(Field::Output), call);
        for field in call::REQUEST_FIELDS {
            call::read_request(found, field, call);
            observer.after_call(Step::Inside(field), call);
        }
    }
    let with_providers = call.usage;
    let mut stated_total = found.node(Field::TotalTokens).and_then(usage::count);
    usage::read_object(found.node(Field::UsageObject), |counts| {
        billing::read_usage_object(counts, call);
        call.usage.fill(&usage::as_written(counts));
        stated_total = stated_total.or(usage::first(counts, &["total_tokens", "totalTokens"]));
        observer.after_call(Step::Inside(Field::UsageObject), call);
    });
    let as_written = call.usage;
    if let Some(stated) = stated_total {
        totals::agree_with_stated(call, stated, !found.operation.calls_model() || found.operation.is_inference());
        observer.after_call(Step::StatedTotal, call);
    }
    for total in UsageKind::TOTALS {
        // A total that the provider's own object or the stated total has set includes its parts already.
        let differ = |one: &Usage, other: &Usage| one.get(total) != other.get(total);
        if differ(&own, &with_providers) || differ(&as_written, &call.usage) {
            continue;
        }
        let leaves_parts_out = |dialect: &&Dialect| {
            dialect.usage.iter().any(|convention| !convention.includes_parts(total) && convention.when.holds(found))
        };
        if call.usage.sum_of_parts(total) > 0
            && let Some(dialect) = found.dialects_using(Features::USAGE_CONVENTION).find(leaves_parts_out)
        {
            call.usage.include_parts(total);
            observer.after_call(Step::UsageConvention(dialect), call);
        }
    }
}
