//! A real OpenTelemetry Collector feeds the topics, and another reads the enriched spans and logs.

use std::process::Command;

use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Document, Signal, decode, request};
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, Process, Stack, http, wait_until};

use crate::telemetry::Run;
use crate::{BINARY, ROOT, SHORT_WAITS, free_address, records};

fn collector(config: &str, brokers: &str, variables: &[(&str, &str)]) -> Process {
    let built = Command::new(format!("{ROOT}/bench/collector/build")).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let mut command = Command::new(String::from_utf8_lossy(&built.stdout).trim());
    command.args(["--config", &format!("{ROOT}/bench/collector/{config}.yaml")]).env("BROKERS", brokers);
    Process::start(config, command.envs(variables.iter().copied()))
}

fn requests(file: &[u8]) -> Vec<(Signal, Vec<u8>)> {
    let mut found = Vec::new();
    // A file that is being written may end within a line.
    let _ = read_pieces(file, 1 << 24, |piece| {
        if let Ok(Ok(Document::Otlp(request))) = piece.payload.as_deref().map(|payload| decode(payload, 1 << 24)) {
            found.push((request.signal, request.protobuf.into_owned()));
        }
    });
    found
}

fn counts(requests: &[(Signal, Vec<u8>)]) -> [usize; 2] {
    [Signal::Traces, Signal::Logs].map(|wanted| {
        requests.iter().filter(|(signal, _)| *signal == wanted).flat_map(|(_, bytes)| request::items(bytes)).count()
    })
}

#[test]
fn it_feeds_us_with_any_partitioning_and_reads_what_we_write() {
    let (stack, recording) = (
        Stack::shared(),
        std::fs::read(format!("{ROOT}/tests/fixtures/corpus/py-otel-openai-v2-logs.otlp.gz")).unwrap(),
    );
    let (sent, mut wanted) = (requests(&recording), Run::on(&recording, &["enrich"]).json_lines());
    wanted.retain(|record| record["type"] == "response");
    wanted.sort_by_key(|record| record["id"].to_string());
    assert!(counts(&sent).iter().all(|count| *count > 0) && !wanted.is_empty());
    for by_trace in ["false", "true"] {
        let (deployment, address, read) =
            (Deployment::new(BINARY, &stack, 3, &SHORT_WAITS), free_address(), tempfile::NamedTempFile::new().unwrap());
        let [span_input, log_input, spans, logs] =
            [Topic::SpanInput, Topic::LogInput, Topic::Spans, Topic::Logs].map(|topic| deployment.topic(topic));
        let _feed = collector(
            "feed",
            stack.brokers(),
            &[
                ("OTLP_ADDR", &address),
                ("SPAN_TOPIC", &span_input),
                ("LOG_TOPIC", &log_input),
                ("PARTITION_BY_TRACE", by_trace),
            ],
        );
        let _read = collector(
            "read",
            stack.brokers(),
            &[
                ("GROUP", &spans),
                ("SPAN_TOPIC", &spans),
                ("LOG_TOPIC", &logs),
                ("OUT_FILE", read.path().to_str().unwrap()),
            ],
        );
        for (signal, payload) in &sent {
            let url = format!("http://{address}/v1/{}", if *signal == Signal::Traces { "traces" } else { "logs" });
            wait_until("the Collector takes it", || {
                http()
                    .post(&url)
                    .content_type("application/x-protobuf")
                    .send(payload)
                    .is_ok_and(|answer| answer.status() == 200)
            });
        }
        let stored = |topic| deployment.read(topic).iter().flat_map(|record| request::items(record)).count();
        wait_until("it is in Kafka", || [Topic::SpanInput, Topic::LogInput].map(stored) == counts(&sent));
        let _all = deployment.start("run");
        let mut responses = records(&deployment, "response", wanted.len());
        responses.sort_by_key(|record| record["id"].to_string());
        assert_eq!(responses, wanted);
        wait_until("the other Collector has read it all", || {
            counts(&requests(&std::fs::read(&read).unwrap())) == counts(&sent)
        });
        let text = std::fs::read_to_string(&read).unwrap();
        assert!(wanted.iter().all(|response| text.contains(&format!(
            r#"{{"key":"spanloom.conversation.id","value":{{"stringValue":{}}}}}"#,
            response["conversation_id"]
        ))));
    }
}
