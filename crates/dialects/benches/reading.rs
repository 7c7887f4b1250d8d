//! Prints the time to read one span of the recordings, with the built-in dialects and with 100.

use std::error::Error;
use std::fs::{self, File};
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spanloom_dialects::{BUILT_IN_FILES, Dialect, DialectSettings, Reader};
use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Document, Resource, Scope, Signal, Span, decode, request};

const RECORDINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures/corpus");
const MAX_REQUEST_BYTES: usize = 64 << 20;
const DIALECTS: usize = 100;
const ROUNDS: usize = 300;

/// It uses each part of the form, and its names start as those in the recordings do, so that it is slow to rule out.
const HOUSE: &str = r#"
name: house-NUMBER
recognise:
  scopes: [opentelemetry.instrumentation.houseNUMBER, "openinference.houseNUMBER*"]
  span_names: "chat houseNUMBER *"
  values: {gen_ai.system: "houseNUMBER*"}
  any_key: true
operation: {attributes: houseNUMBER.kind, values: {llm: chat, action: execute_tool}}
facts:
  user: {attribute: houseNUMBER.context, path: user.id}
  conversation: houseNUMBER.thread
  tool_name: {span_name: "call (*)"}
  request_model: gen_ai.houseNUMBER.model
  response_id: {event: houseNUMBER.end, attribute: id}
  input_tokens: gen_ai.usage.houseNUMBER.in
  output_tokens: gen_ai.usage.houseNUMBER.out
messages: {input: houseNUMBER.prompt, output: houseNUMBER.reply, flat: {input: llm.houseNUMBER.}}
events: [{name: gen_ai.houseNUMBER.message, holds: user_message}]
rules: [{when: {has: houseNUMBER.total}, counts_as_call: false}]
metadata: {prefixes: houseNUMBER.metadata.}
content: "gen_ai.houseNUMBER.document.*"
"#;

struct Sample<'a> {
    resource: Resource<'a>,
    scope: Scope<'a>,
    span: Span<'a>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let requests = requests()?;
    let samples = samples(&requests)?;
    let mut own = Vec::new();
    for number in BUILT_IN_FILES.len()..DIALECTS {
        let dialect = Dialect::parse(&HOUSE.replace("NUMBER", &number.to_string()));
        own.push(Arc::new(dialect.map_err(|mistake| mistake.to_string())?));
    }
    let readers = [Reader::new(&DialectSettings::default(), &[])?, Reader::new(&DialectSettings::default(), &own)?];

    // The readers take turns, so that a busy machine slows both alike.
    let mut best = [Duration::MAX; 2];
    for _ in 0..ROUNDS {
        for (reader, best) in readers.iter().zip(&mut best) {
            *best = time(reader, &samples).min(*best);
        }
    }
    let [few, many] = best.map(|time| time.as_nanos() as f64 / samples.len() as f64);
    println!("{} spans; nanoseconds for the facts and messages of one, at best", samples.len());
    println!("{:3} dialects {few:6.0}\n{DIALECTS} dialects {many:6.0}\nratio {:.2}", BUILT_IN_FILES.len(), many / few);
    Ok(())
}

fn time(reader: &Reader, samples: &[Sample<'_>]) -> Duration {
    let started = Instant::now();
    for Sample { resource, scope, span } in samples {
        let reading = reader.span(span, resource, scope);
        if black_box(reading.facts()).is_some_and(|facts| facts.call.is_some()) {
            black_box(reading.messages(None));
        }
    }
    started.elapsed()
}

/// Every request of spans in the recordings, as protobuf.
fn requests() -> Result<Vec<Vec<u8>>, Box<dyn Error>> {
    let mut requests = Vec::new();
    for entry in fs::read_dir(RECORDINGS)? {
        let path = entry?.path();
        if path.extension().is_none_or(|ending| ending != "gz") {
            continue;
        }
        read_pieces(File::open(path)?, MAX_REQUEST_BYTES, |piece| {
            let Ok(payload) = piece.payload else { return };
            if let Ok(Document::Otlp(request)) = decode(&payload, MAX_REQUEST_BYTES)
                && request.signal == Signal::Traces
            {
                requests.push(request.protobuf.into_owned());
            }
        })?;
    }
    Ok(requests)
}

fn samples(requests: &[Vec<u8>]) -> Result<Vec<Sample<'_>>, Box<dyn Error>> {
    let mut samples = Vec::new();
    for resource_block in requests.iter().flat_map(|request| request::resource_blocks(request)) {
        for scope_block in request::members(resource_block) {
            for encoded in request::members(scope_block) {
                let resource = Resource::parse(resource_block)?;
                samples.push(Sample { resource, scope: Scope::parse(scope_block)?, span: Span::parse(encoded)? });
            }
        }
    }
    Ok(samples)
}
