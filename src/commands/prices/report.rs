//! An explanation as text.

use std::io::{self, Write};

use spanloom_model::cost::{EstimateReason, rounded};
use spanloom_prices::{Basis, Explanation, Line, RateUnit};

use super::calls::ExplainedCall;

pub(super) fn write(call: &ExplainedCall, explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
    let facts = &call.facts;
    let asked_for = if facts.request_model == facts.model() { "" } else { &facts.request_model };
    for (title, value) in [
        ("response", call.record_id.as_str()),
        ("time", &call.at.to_string()),
        ("model", facts.model()),
        ("asked for", asked_for),
        ("provider", &facts.provider),
        ("host", &facts.server_address),
        ("tier", &facts.service_tier),
        ("reported", &facts.reported_cost.map(dollars).unwrap_or_default()),
    ] {
        if !value.is_empty() {
            // Names are the sender's text, and must not steer the terminal.
            writeln!(out, "{title:<10} {}", value.escape_debug())?;
        }
    }
    writeln!(out, "{:<10} {}", "priced by", basis(&explanation.basis))?;
    explanation.lines.iter().try_for_each(|line| write_line(line, out))?;

    let is_repeated = call.estimate_reasons.contains(&EstimateReason::RepeatedResponse);
    match &explanation.cost {
        Some(_) if is_repeated => writeln!(out, "{:<10} $0 (estimate)", "cost")?,
        Some(cost) => writeln!(out, "{:<10} {} ({})", "cost", dollars(cost.usd), cost.source.name())?,
        None => writeln!(out, "{:<10} unknown", "cost")?,
    }
    let reasons = explanation.cost.iter().flat_map(|cost| cost.estimate_reasons.iter().copied());
    for reason in reasons.chain(is_repeated.then_some(EstimateReason::RepeatedResponse)) {
        writeln!(out, "{:<10} {}", "guess", reason.words())?;
    }
    if !call.record_id.is_empty() && call.cost_usd != explanation.cost.as_ref().map(|cost| cost.usd) {
        let recorded = call.cost_usd.map_or("no cost".into(), dollars);
        writeln!(out, "{:<10} the record has {recorded}, so other prices were in force when it was made", "note")?;
    }
    Ok(())
}

fn dollars(usd: f64) -> String {
    format!("${}", rounded(usd))
}

fn basis(basis: &Basis) -> String {
    match basis {
        Basis::CacheHit => "a cache hit, which costs nothing".into(),
        Basis::PriceFile { path, line } => format!("line {line} of {}", path.display()),
        Basis::List { provider, model, evidence } => format!("the list's {model} at {provider}, found by {evidence}"),
        Basis::Reported => "its sender, since neither a price file nor the list has a price for it there".into(),
        Basis::NoUsage => "nothing, since its usage is unknown".into(),
        Basis::OwnHardware => "nothing, since it runs on your own hardware and no price file covers it".into(),
        Basis::UnknownModel => "nothing, since neither a price file nor the list has this model there".into(),
        Basis::NoRateForUsage => "nothing, since the model is billed by something that the call does not state".into(),
    }
}

fn write_line(line: &Line, out: &mut impl Write) -> io::Result<()> {
    let (name, rate) = match line.kind {
        Some(kind) => {
            let unit = RateUnit::of(kind);
            (kind.record_name(), format!("{} {}", dollars(line.rate * unit.per), unit.words))
        }
        None => ("request", dollars(line.rate)),
    };
    writeln!(out, "  {:>10} {name:<24} at {rate:<18} {}", line.count, dollars(line.usd()))
}
