//! The gateway, with real exporters and with requests that it must refuse.

mod limits;
mod senders;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use flate2::write::GzEncoder;
use serde_json::{Value, json};
use spanloom_config::keys::KeyHash;
use spanloom_otlp::{Signal, request as otlp_request, to_json};
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, PATIENCE, Process, Stack, http, wait_until};

use crate::telemetry::{chat, request};
use crate::{BINARY, ROOT, SHORT_WAITS, records};

const PROTOBUF: (&str, &str) = ("Content-Type", "application/x-protobuf");
const JSON: (&str, &str) = ("Content-Type", "application/json");
const SHOP: (&str, &str) = ("Authorization", "Bearer shop-key");
const BROWSER: (&str, &str) = ("Authorization", "Bearer page-key");
const BANK: (&str, &str) = ("Authorization", "Bearer bank-key");
const GRPC_TRACES: &str = "opentelemetry.proto.collector.trace.v1.TraceService/Export";

fn deploy(stack: &Stack, settings: &[(&str, &str)]) -> Deployment {
    let keys = json!([
        {"hash": KeyHash::of("shop-key"), "organization": "acme", "project": "shop", "owner": "nightly-job"},
        {"hash": KeyHash::of("page-key"), "organization": "acme", "project": "shop", "browser": true},
        {"hash": KeyHash::of("bank-key"), "organization": "acme", "project": "bank"},
    ]);
    Deployment::new(BINARY, stack, 2, &[&[("GATEWAY__KEYS", &*keys.to_string())], &SHORT_WAITS[..], settings].concat())
}

fn post(gateway: &Process, route: &str, headers: &[(&str, &str)], body: &[u8]) -> (u16, String) {
    let request = http().post(format!("http://{}/v1/{route}", gateway.logged_after("gateway on ")));
    let mut response =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send(body).unwrap();
    (response.status().as_u16(), String::from_utf8_lossy(&response.body_mut().read_to_vec().unwrap()).into())
}

fn grpc_message(is_compressed: bool, message: &[u8]) -> Vec<u8> {
    [&[u8::from(is_compressed)][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

/// Returns the status of a refusal, or 0. It speaks HTTP/1.1, which the gRPC port takes too.
fn call(gateway: &Process, method: &str, headers: &[(&str, &str)], body: &[u8]) -> u8 {
    let url = format!("http://{}/{method}", gateway.logged_after("(HTTP) and "));
    let request = http().post(url).content_type("application/grpc");
    let response = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send(body);
    response.unwrap().headers().get("grpc-status").map_or(0, |status| status.to_str().unwrap().parse().unwrap())
}

/// Returns once the request has a slot, which is when the gateway asks for the body.
fn stalled_upload(gateway: &Process, route: &str, (_, key): (&str, &str), length: usize) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.logged_after("gateway on ")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = format!(
        "POST /v1/{route} HTTP/1.1\r\nHost: test\r\nAuthorization: {key}\r\nContent-Type: application/x-protobuf\r\n\
         Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n"
    );
    let mut answer = [0; 25];
    stream.write_all(head.as_bytes()).and_then(|()| stream.read_exact(&mut answer)).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 100 Continue\r\n\r\n");
    stream
}

fn status_of(mut stream: TcpStream) -> String {
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    String::from_utf8_lossy(&start[9..]).into()
}

fn answers(gateway: &Process, route: &str, status: u16) -> f64 {
    let labels = [format!(r#"route="{route}""#), format!(r#"status="{status}""#)];
    gateway.scrape().sum("spanloom_gateway_requests_total", &[&labels[0], &labels[1]])
}

fn stored_spans(deployment: &Deployment) -> usize {
    deployment.read(Topic::SpanInput).iter().flat_map(|record| otlp_request::items(record)).count()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn the_python_and_javascript_exporters_deliver_over_http_and_grpc_with_and_without_tls() {
    let (stack, certified) = (Stack::shared(), Stack::with_own(&["redis"], &[("STACK_SECURE", "1")]));
    let (deployment, file) = (deploy(&stack, &[]), |name: &str| &certified.variables[name]);
    let mut secure = deployment.command(&["gateway"]);
    secure
        .env("SPANLOOM_GATEWAY__CERT_FILE", file("STACK_CERT_FILE"))
        .env("SPANLOOM_GATEWAY__KEY_FILE", file("STACK_KEY_FILE"));
    let gateways =
        [("http", None, deployment.start("run")), ("https", Some("gzip"), Process::start("gateway", &mut secure))];
    let senders = [
        ("python", "http"),
        ("python", "grpc"),
        ("javascript", "http"),
        ("javascript", "proto"),
        ("javascript", "grpc"),
    ];
    let mut names = Vec::new();
    for (scheme, compression, gateway) in
        gateways.iter().inspect(|(.., gateway)| wait_until("it is ready", || gateway.is_ready()))
    {
        for (language, protocol) in senders {
            let address = gateway.logged_after(if protocol == "grpc" { "(HTTP) and " } else { "gateway on " });
            let name = format!("{language}-{protocol}-{scheme}");
            let mut send = Command::new(format!("{ROOT}/tests/exporters/send"));
            send.args([language, protocol, &name]).env(
                "OTEL_EXPORTER_OTLP_ENDPOINT",
                format!("{scheme}://{}", address.replace("127.0.0.1", "localhost")),
            );
            send.env("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Bearer%20shop-key")
                .envs(compression.map(|name| ("OTEL_EXPORTER_OTLP_COMPRESSION", name)));
            // Only Python offers deflate.
            if (language, *scheme) == ("python", "http") {
                send.env("OTEL_EXPORTER_OTLP_COMPRESSION", "deflate");
            }
            let sent = send
                .envs((*scheme == "https").then_some(("OTEL_EXPORTER_OTLP_CERTIFICATE", file("STACK_CA_FILE"))))
                .output()
                .unwrap();
            let errors = String::from_utf8_lossy(&sent.stderr);
            assert!(sent.status.success(), "{name}: {errors}");
            names.push(name);
            let taken = gateways
                .iter()
                .map(|(.., gateway)| gateway.scrape().sum("spanloom_gateway_requests_total", &[r#"status="200""#]));
            assert_eq!(taken.sum::<f64>(), 3.0 * names.len() as f64, "{names:?}: {errors}");
        }
    }
    let (responses, signals) =
        (records(&deployment, "response", names.len()), records(&deployment, "feedback", names.len()));
    for name in names {
        let [response, signal] =
            [&responses, &signals].map(|all| all.iter().find(|record| record["response_id"] == name).unwrap());
        assert_eq!(
            json!([response["input_tokens"], response["organization"], response["project"]]),
            json!([7, "acme", "shop"])
        );
        assert_eq!(json!([signal["score"], signal["response_record_id"]]), json!([0.5, response["id"]]));
    }
}

#[test]
fn the_key_alone_names_the_project_and_a_browser_key_sends_only_signals() {
    let stack = Stack::shared();
    let deployment = deploy(
        &stack,
        &[
            ("TENANCY__PROJECT_ATTRIBUTE", "service.name"),
            ("TENANCY__PROJECT_HEADER", "project"),
            ("GATEWAY__CORS_ORIGINS", "https://shop.example"),
        ],
    );
    let all = deployment.start("run").wait_ready();
    let spans = request([chat(1, 1, json!({"spanloom.project": "bank", "user.id": null}))]);
    assert_eq!(post(&all, "traces", &[PROTOBUF], &spans).0, 401);
    assert_eq!(post(&all, "traces", &[PROTOBUF, ("Authorization", "Bearer other")], &spans).0, 401);
    assert_eq!(post(&all, "traces", &[PROTOBUF, BROWSER], &spans).0, 403);
    let log = json!({"resourceLogs": [{"scopeLogs": [{"logRecords": [{"body": {"stringValue": "hello"}}]}]}]});
    assert_eq!(post(&all, "logs", &[JSON, BROWSER], log.to_string().as_bytes()).0, 403);
    let evaluation = br#"{"name": "tone", "kind": "evaluation", "value": 1, "response_id": "r1-1"}"#;
    for route in ["feedback", "ingest/feedback", "datasets/feedback/ingest"] {
        assert_eq!(post(&all, route, &[BROWSER], evaluation).0, 403);
    }
    assert_eq!(post(&all, "logs", &[PROTOBUF, BROWSER], &vec![0; (1 << 20) + 1]).0, 413);

    let claims = [("project", "bank"), (spanloom_model::Tenant::PROJECT_HEADER, "bank")];
    let as_json = gzip(to_json(Signal::Traces, &spans).to_string().as_bytes());
    assert_eq!(
        post(&all, "traces", &[JSON, SHOP, ("Content-Encoding", "gzip"), claims[0], claims[1]], &as_json),
        (200, "{}".into())
    );
    let own = br#"{"name": "thumbs", "value": -1, "response_id": "r1-1"}"#;
    assert_eq!(post(&all, "feedback", &[BROWSER, ("baggage", "session.id=visit%201")], own).0, 200);
    let axiom =
        json!([{"id": "x", "name": "stars", "kind": "number", "value": 4, "links": {"trace_id": "01".repeat(16)}}]);
    assert_eq!(post(&all, "datasets/feedback/ingest", &[JSON, BROWSER], axiom.to_string().as_bytes()).0, 200);

    let mut signals = records(&deployment, "feedback", 2);
    signals.sort_by_key(|signal| signal["name"].to_string());
    let told = |signal: &Value| {
        json!([
            signal["organization"],
            signal["project"],
            signal["conversation_id"],
            signal["joined_by"],
            signal["session_id"]
        ])
    };
    assert_eq!(
        Value::from_iter(signals.iter().map(told)),
        json!([["acme", "shop", "c", "trace", null], ["acme", "shop", "c", "response", "visit 1"]])
    );
    assert_eq!(records(&deployment, "response", 1)[0]["user_id"], "nightly-job");
    assert!(!deployment.read(Topic::Spans).concat().windows(4).any(|bytes| bytes == b"bank"));

    let allowed = |origin: &str| {
        let preflight = http().options(format!("http://{}/v1/feedback", all.logged_after("gateway on ")));
        let response =
            preflight.header("Origin", origin).header("Access-Control-Request-Method", "POST").call().unwrap();
        response.headers().contains_key("access-control-allow-origin")
    };
    assert!(allowed("https://shop.example") && !allowed("https://other.example"));
}

#[test]
fn a_large_request_is_split_and_a_bad_one_is_told_why() {
    let stack = Stack::shared();
    let deployment = deploy(&stack, &[("GATEWAY__MAX_REQUEST_BYTES", "4MiB")]);
    let (gateway, large) =
        (deployment.start("gateway").wait_ready(), |number, bytes| chat(1, number, json!({"note": "x".repeat(bytes)})));
    let (status, answer) = post(
        &gateway,
        "traces",
        &[PROTOBUF, SHOP],
        &request((1..=7).map(|number| large(number, 300_000)).chain([large(8, 1_100_000)])),
    );
    assert!(status == 200 && answer.contains("larger than the limit"), "{answer}");
    let stored = deployment.read(Topic::SpanInput);
    assert_eq!((stored.len(), stored.iter().flat_map(|record| otlp_request::items(record)).count()), (3, 7));
    assert_eq!(gateway.scrape().sum("spanloom_gateway_rejected_items_total", &[]), 1.0);

    let (gzipped, nested) = (("Content-Encoding", "gzip"), format!(r#"{{"resourceSpans":{}"#, "[".repeat(100_000)));
    let refusals = [
        ("traces", [PROTOBUF, gzipped], gzip(&vec![0; 5 << 20]), 413, "limit"),
        ("traces", [PROTOBUF, gzipped], b"plain".into(), 400, ""),
        ("traces", [PROTOBUF, ("Content-Encoding", "br")], Vec::new(), 415, "gzip,zstd"),
        ("traces", [("Content-Type", "text/csv"), BROWSER], Vec::new(), 415, "Content-Type"),
        ("traces", [JSON, JSON], nested.into(), 400, "JSON"),
        ("logs", [JSON, JSON], br#"{"hello": 1}"#.into(), 400, "not OTLP"),
        ("feedback", [JSON, JSON], br#"{"name": "thumbs"}"#.into(), 400, "response_id"),
        ("spans", [JSON, JSON], Vec::new(), 404, "/v1/traces"),
    ];
    for (route, headers, body, status, cause) in refusals {
        let answer = post(&gateway, route, &[SHOP, headers[0], headers[1]], &body);
        assert!(answer.0 == status && answer.1.contains(cause), "{route} {headers:?}: {answer:?}");
    }
    assert_eq!(deployment.read(Topic::SpanInput).len(), 3);
}

#[test]
fn every_refusal_is_counted_from_zero_and_scanners_apart_from_senders() {
    let stack = Stack::shared();
    let deployment = deploy(&stack, &[("GATEWAY__MAX_REQUEST_BYTES", "1MiB")]);
    let gateway = deployment.start("gateway").wait_ready();
    let series = || gateway.scrape().0.lines().filter(|line| line.starts_with("spanloom_gateway_")).count();
    let series_at_start = series();

    let gzipped = ("grpc-encoding", "gzip");
    let spans = grpc_message(false, &request([chat(1, 1, json!({}))]));
    let refusals = [
        (vec![], spans.clone(), 16, 401),
        (vec![BROWSER], spans.clone(), 7, 403),
        (vec![SHOP, ("grpc-encoding", "br")], spans.clone(), 12, 415),
        (vec![SHOP], grpc_message(false, &vec![0; 2 << 20]), 8, 413),
        (vec![SHOP, gzipped], grpc_message(true, &gzip(&vec![0; 2 << 20])), 8, 413),
        (vec![SHOP, gzipped], grpc_message(true, b"plain"), 3, 400),
        (vec![SHOP], grpc_message(true, &gzip(b"")), 3, 400),
        (vec![SHOP], spans.repeat(2), 3, 400),
        (vec![SHOP], Vec::new(), 3, 400),
    ];
    for (headers, body, code, status) in refusals {
        let before = answers(&gateway, "grpc_traces", status);
        assert_eq!(call(&gateway, GRPC_TRACES, &headers, &body), code, "{headers:?}");
        assert_eq!(answers(&gateway, "grpc_traces", status), before + 1.0, "{headers:?}");
    }

    let url = |port: &str, path: &str| format!("http://{}{path}", gateway.logged_after(port));
    assert_eq!(post(&gateway, "traces/v1/traces", &[JSON], b"").0, 404);
    assert_eq!(post(&gateway, "spans", &[JSON, SHOP], b"").0, 404);
    assert_eq!(http().post(url("(HTTP) and ", "/v1/traces")).send_empty().unwrap().status(), 404);
    assert_eq!(http().put(url("gateway on ", "/v1/logs")).send_empty().unwrap().status(), 405);
    assert_eq!(post(&gateway, "login.php", &[JSON], b"").0, 404);
    assert_eq!(call(&gateway, "grpc.health.v1.Health/Check", &[SHOP], b""), 12);
    assert_eq!(http().get(url("gateway on ", "/v1/traces")).call().unwrap().status(), 405);
    let unrouted = [("misdirected", 404), ("misdirected", 405), ("other", 404), ("other", 405)];
    assert_eq!(unrouted.map(|(route, status)| answers(&gateway, route, status)), [3.0, 1.0, 2.0, 1.0]);

    let mut overlong = TcpStream::connect(gateway.logged_after("gateway on ")).unwrap();
    write!(overlong, "POST /v1/traces HTTP/1.1\r\n{}\r\n", "Cookie: a\r\n".repeat(200)).unwrap();
    assert_eq!(status_of(overlong), "431");
    wait_until("that is counted", || answers(&gateway, "misdirected", 431) == 1.0);
    assert_eq!(series(), series_at_start);
}

#[test]
fn a_sender_is_told_to_retry_when_it_is_slow_or_kafka_is_away() {
    let stack = Stack::with_own(&["kafka"], &[]);
    let deployment = deploy(&stack, &[("GATEWAY__TIMEOUT", "3s")]);
    let (gateway, spans) = (deployment.start("gateway").wait_ready(), request([chat(1, 1, json!({}))]));
    assert_eq!(status_of(stalled_upload(&gateway, "feedback", SHOP, 9)), "503");

    stack.run(&["kill", "kafka-1"]);
    assert_eq!(post(&gateway, "traces", &[PROTOBUF, SHOP], &spans).0, 503);
    wait_until("it reports that it is not ready", || !gateway.is_ready());
    stack.run(&["start", "kafka-1"]);
    wait_until("it takes data again", || post(&gateway, "traces", &[PROTOBUF, SHOP], &spans).0 == 200);
    assert!(deployment.read(Topic::SpanInput).contains(&spans));
}
