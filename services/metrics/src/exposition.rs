//! Prometheus' text format.

use std::fmt::{self, Write};

use crate::key;
use crate::row::{Row, Series};
use crate::rows::Tables;
use crate::settings::MetricsSettings;
use crate::tables::{Metric, Table};

/// Series that began at `zero_from` or later are written as zero.
pub fn render(tables: &Tables, settings: &MetricsSettings, zero_from: u64) -> String {
    let prefix = settings.joined_prefix();
    let mut text = String::new();
    for table in Table::ALL {
        let mut rows: Vec<_> =
            tables[table as usize].iter().map(|(key, row)| (labels(table, key, &settings.dimensions), row)).collect();
        rows.sort_unstable_by(|(left, _), (right, _)| left.cmp(right));
        // Writing to a string cannot fail.
        let _ = write_table(&mut text, table, &rows, &prefix, None, zero_from);
        if let Some(name) = table.convention_name().filter(|_| settings.convention_names) {
            let _ = write_table(&mut text, table, &rows, &prefix, Some(name), zero_from);
        }
    }
    text
}

fn write_table(
    text: &mut String,
    table: Table,
    rows: &[(String, &Row)],
    prefix: &str,
    other_name: Option<&str>,
    zero_from: u64,
) -> fmt::Result {
    let mut described = "";
    for (index, metric) in table.metrics().iter().enumerate() {
        let name = format!(
            "{}{}",
            if metric.name.starts_with("gen_ai_") { prefix } else { "" },
            other_name.unwrap_or(metric.name)
        );
        let bounds: Vec<_> = metric.buckets.iter().map(f64::to_string).chain(["+Inf".into()]).collect();
        let zero = Series::zero(metric, 0);
        for (labels, row) in rows {
            let Some(series) = &row.series[index] else { continue };
            if described != metric.name {
                described = metric.name;
                let kind = if metric.buckets.is_empty() { "counter" } else { "histogram" };
                writeln!(text, "# HELP {name} {}\n# TYPE {name} {kind}", metric.help)?;
            }
            let series = if series.began_at_scrape >= zero_from { &zero } else { series };
            write_series(text, &name, &with_constant(labels, metric), &bounds, series)?;
        }
    }
    Ok(())
}

fn write_series(text: &mut String, name: &str, labels: &str, bounds: &[String], series: &Series) -> fmt::Result {
    if series.buckets.is_empty() {
        return writeln!(text, "{name}{{{labels}}} {}", series.sum);
    }
    let comma = if labels.is_empty() { "" } else { "," };
    let mut count = 0;
    for (bound, in_bucket) in bounds.iter().zip(&series.buckets) {
        count += in_bucket;
        writeln!(text, "{name}_bucket{{{labels}{comma}le=\"{bound}\"}} {count}")?;
    }
    writeln!(text, "{name}_sum{{{labels}}} {}\n{name}_count{{{labels}}} {count}", series.sum)
}

fn with_constant(labels: &str, metric: &Metric) -> String {
    let comma = if labels.is_empty() || metric.constant_label.is_empty() { "" } else { "," };
    format!("{labels}{comma}{}", metric.constant_label)
}

/// To Prometheus an empty label is an absent one, so it is left out.
fn labels(table: Table, key: &str, dimensions: &[String]) -> String {
    let names =
        ["organization", "project"].into_iter().chain(table.labels().iter().map(|label| label.name(dimensions)));
    let pairs = names.zip(key::values(key)).filter(|(_, value)| !value.is_empty());
    let escape = |value: &str| value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    pairs.map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect::<Vec<_>>().join(",")
}
