//! From the values that were found to a span's facts, in steps.

use spanloom_model::facts::{Call, Facts, Operation};
use spanloom_model::usage::UsageKind;

use crate::features::Features;
use crate::field::Field;
use crate::found::Found;
use crate::hooks::Hook;
use crate::operation::{self, Basis};
use crate::{Dialect, DialectSettings, call, context, usage};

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
    ZerosOfFailure,
    Resource,
    MintedId,
}

/// Sees the facts after each step. That is how `explain` knows where each came from, at no cost to the labeler.
pub(crate) trait Observer<'a> {
    fn after(&mut self, step: Step<'a>, facts: &Facts);
}

pub(crate) struct Unobserved;

impl Observer<'_> for Unobserved {
    fn after(&mut self, _: Step<'_>, _: &Facts) {}
}

pub(crate) fn read<'a>(
    found: &Found<'_, 'a>,
    basis: Basis<'_>,
    settings: &DialectSettings,
    observer: &mut impl Observer<'a>,
) -> Facts {
    let is_tool = found.operation == Operation::ExecuteTool;
    let mut facts = Facts {
        operation: found.operation.into(),
        context: context::read(found, settings),
        call: call::read(found, basis),
        tool_name: if is_tool { found.text(Field::ToolName) } else { String::new() },
        task_outcome: found.text(Field::TaskOutcome),
        workflow_description: found.text(Field::WorkflowDescription),
        parents_may_be_dropped: found
            .decide(Features::PARENT_RULES, |rule| rule.parents_may_be_dropped)
            .is_some_and(|rule| rule.value),
        ..Facts::default()
    };
    observer.after(Step::Sources, &facts);
    if facts.call.is_some() {
        complete_call(found, &mut facts, observer);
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
        observer.after(Step::PartAdded, &facts);
    }
    facts
}

/// Fills the call's gaps from the objects that the span holds, and makes its totals include their parts.
fn complete_call<'a>(found: &Found<'_, 'a>, facts: &mut Facts, observer: &mut impl Observer<'a>) {
    if let Some(rule) = found.decide(Features::CALL_RULES, |rule| rule.counts_as_call).filter(|rule| !rule.value) {
        facts.call = None;
        return observer.after(Step::Rule(rule.dialect, rule.rule_number), facts);
    }
    let has_totals = |facts: &Facts| facts.call.as_ref().is_some_and(|call| call.usage.is_known());
    let mut step = |facts: &mut Facts, step: Step<'a>, change: &dyn Fn(&mut Call)| {
        facts.call.iter_mut().for_each(change);
        observer.after(step, facts);
    };

    let had_totals = has_totals(facts);
    if let Some(counts) = usage::read_object(found.node(Field::ProviderUsage), usage::of_provider) {
        step(facts, Step::Inside(Field::ProviderUsage), &|call| call.usage.fill(&counts));
    }
    if call::calls_model(found.operation) {
        step(facts, Step::Inside(Field::Output), &|call| call::read_response(found, call));
        for field in call::REQUEST_FIELDS {
            step(facts, Step::Inside(field), &|call| call::read_request(found, field, call));
        }
    }
    // Totals from a provider's own object have had their parts added already.
    let is_inclusive = !had_totals && has_totals(facts);
    if let Some(counts) = usage::read_object(found.node(Field::UsageObject), usage::as_written) {
        step(facts, Step::Inside(Field::UsageObject), &|call| call.usage.fill(&counts));
    }
    if is_inclusive {
        return;
    }
    for total in UsageKind::TOTALS {
        let leaves_parts_out =
            |dialect: &&Dialect| !dialect.usage.includes_parts(total) && dialect.usage.when.holds(found);
        if let Some(dialect) = found.dialects_using(Features::USAGE_CONVENTION).find(leaves_parts_out) {
            step(facts, Step::UsageConvention(dialect), &|call| call.usage.include_parts(total));
        }
    }
}
