//! Writes a resolved trace out: as enriched OTLP, and as records.

mod attributes;
mod evaluations;
mod messages;
mod otlp;
mod records;

pub(crate) use records::Writer;
use spanloom_runner::Outbox;

use crate::ResolverSettings;
use crate::held::Held;
use crate::trace::Analysis;

pub(crate) fn plain(trace: &Held, outbox: &mut Outbox) {
    otlp::write(trace, &attributes::Additions::default(), outbox);
}

pub(crate) fn enriched(trace: &Held, analysis: &Analysis, settings: &ResolverSettings, outbox: &mut Outbox) {
    evaluations::write(trace, analysis, outbox);
    if !analysis.has_ai {
        return plain(trace, outbox);
    }
    otlp::write(trace, &attributes::Additions::new(trace, analysis, settings), outbox);
    Writer::new(trace, analysis, outbox).write_all();
}
