//! Writes a resolved trace out: as enriched OTLP, and as records.

mod attributes;
mod evaluations;
mod messages;
mod otlp;
mod records;
pub(crate) mod tasks;

pub(crate) use records::Writer;
use spanloom_runner::Outbox;

use crate::ResolverSettings;
use crate::analyse::Analysis;
use crate::hold::{Held, Outputs};

/// The outputs that became dead letters, each with the place of its member.
pub(crate) type Unfinished = Vec<(usize, Outputs)>;

pub(crate) fn plain(trace: &Held, outbox: &mut Outbox) -> Unfinished {
    otlp::write(trace, &attributes::Additions::default(), outbox)
}

pub(crate) fn enriched(
    trace: &Held,
    analysis: &Analysis,
    settings: &ResolverSettings,
    outbox: &mut Outbox,
) -> Unfinished {
    let mut unfinished = evaluations::write(trace, analysis, outbox);
    if analysis.has_ai {
        unfinished.extend(otlp::write(trace, &attributes::Additions::new(trace, analysis, settings), outbox));
        unfinished.extend(Writer::new(trace, analysis, outbox).write_all());
    } else {
        unfinished.extend(plain(trace, outbox));
    }
    unfinished
}
