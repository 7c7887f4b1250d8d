//! Prints the time to label one span, as the catalog grows.

use std::hint::black_box;
use std::time::Instant;

use serde_json::json;
use spanloom_catalog::Catalog;
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::Span;
use spanloom_otlp::build::SpanBuilder;

const ROUNDS: u32 = 200;
const SPANS: u32 = 1_000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let kinds = [
        ("value", "value", "matchingValue: shop-llm-N"),
        ("regex", "regex", r"matchingPattern: '^shop-llm-N(-\d+)?$'"),
        ("unanchored", "regex", r"matchingPattern: 'llm-N\b'"),
        ("lookaround", "regex", r"matchingPattern: '^shop-llm-N(?!\d)'"),
    ];
    println!("nanoseconds a span, with 10, 100 and 1,000 rules on one of its 20 attributes; half of the spans match");
    for (kind, pattern_type, operand) in kinds {
        print!("{kind:12}");
        for rules in [10, 100, 1_000] {
            let entity = |number: u32| {
                let operand = operand.replace('N', &number.to_string());
                let rule = format!("matchingAttributeName: model, matchingPatternType: {pattern_type}, {operand}");
                format!("- {{name: e{number}, entityType: model, {rule}}}\n")
            };
            let catalog =
                Catalog::parse(&(0..rules).map(entity).collect::<String>()).map_err(|mut all| all.remove(0))?;
            let encoded: Vec<_> = (0..SPANS).map(|number| span(number * 7 % (2 * rules))).collect();
            let spans = encoded.iter().map(|span| Span::parse(span)).collect::<Result<Vec<_>, _>>()?;
            let round = || {
                let started = Instant::now();
                black_box(spans.iter().filter_map(|span| catalog.label(span)).count());
                started.elapsed() / SPANS
            };
            print!("{:7}", (0..ROUNDS).map(|_| round()).min().unwrap_or_default().as_nanos());
        }
        println!();
    }
    Ok(())
}

fn span(model: u32) -> Vec<u8> {
    let mut attributes = json!({"model": format!("shop-llm-{model}")});
    (1..20).for_each(|number| attributes[format!("gen_ai.other.attribute_{number}")] = "value".into());
    SpanBuilder::new(TraceId([1; 16]), SpanId([2; 8]), "chat").attributes(&attributes).build()
}
