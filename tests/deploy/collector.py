"""Runs deploy/collector in a real Collector, on the real broker."""

import gzip
import json
import os
import subprocess
import tempfile
import threading
import unittest
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
from confluent_kafka.admin import AdminClient
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2_grpc import TraceServiceStub
from rig import (
    BROKERS,
    PATIENCE_SECONDS,
    SPANLOOM,
    Deployment,
    free_address,
    is_listening,
    post,
    produce,
    read_committed,
    until,
)


def request(names, padding=0):
    """An export request with one span for each name."""
    export = ExportTraceServiceRequest()
    spans = export.resource_spans.add().scope_spans.add().spans
    for name in names:
        span = spans.add(name=name, trace_id=os.urandom(16), span_id=os.urandom(8))
        span.attributes.add(key="padding").value.string_value = "x" * padding
    return export


def spans_in(payloads):
    exports = map(ExportTraceServiceRequest.FromString, payloads)
    scopes = [scope for export in exports for resource in export.resource_spans for scope in resource.scope_spans]
    return [span for scope in scopes for span in scope.spans]


def names_in(payloads):
    return [span.name for span in spans_in(payloads)]


def setUpModule():
    """Has the broker create the topics that a client asks it to, as Kafka does by default."""
    settings = Path(os.environ["SPANLOOM_STACK_DIR"], "nodes/kafka-1/server.properties")
    with settings.open("a") as file:
        file.write("auto.create.topics.enable=true\n")
    for action in ("stop", "start"):
        subprocess.run(["tests/stack", action, "kafka-1"], check=True)


class Backend(ThreadingHTTPServer):
    """Answers every export with `status`, and keeps those that it accepts."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Export)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status = 200
        self.accepted = []
        self.refused = []
        self.logs = []
        threading.Thread(target=self.serve_forever, daemon=True).start()


class Export(BaseHTTPRequestHandler):
    def do_POST(self):
        payload = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        if status != 200:
            self.server.refused.append(payload)
        elif self.path == "/v1/logs":
            self.server.logs.append(payload)
        else:
            self.server.accepted.append(payload)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Collector(Deployment):
    def setUp(self):
        super().setUp()
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.log = self.folder / "log"
        self.log.touch()
        self.addCleanup(lambda: print(self.log.read_text()))
        self.backend = self.enterContext(Backend())
        self.addCleanup(self.backend.shutdown)

    def start_collector(self, name, **variables):
        # Or two Collectors would want the same port.
        quiet = self.folder / "quiet.yaml"
        quiet.write_text("service: {telemetry: {metrics: {level: none}}}")
        command = [os.environ["COLLECTOR"], "--config", quiet, "--config", f"deploy/collector/{name}.yaml"]
        with self.log.open("a") as log:
            return self.start(command, log, BROKERS=BROKERS, **variables)

    def start_feed(self):
        self.grpc_address, self.http_address = free_address(), free_address()
        addresses = {"OTLP_GRPC_ADDR": self.grpc_address, "OTLP_HTTP_ADDR": self.http_address}
        feed = self.start_collector("feed", SPAN_TOPIC=self.span_topic, LOG_TOPIC=self.log_topic, **addresses)
        until("the Collector listens", lambda: all(map(is_listening, addresses.values())))
        return feed

    def start_read(self, **variables):
        return self.start_collector("read", NAMESPACE=self.namespace, BACKEND_URL=self.backend.url, **variables)

    def send(self, export, timeout=PATIENCE_SECONDS):
        url = f"http://{self.http_address}/v1/traces"
        return post(url, export.SerializeToString(), "application/x-protobuf", timeout)

    def publish(self, names):
        produce(f"{self.namespace}.spans", [request([name]).SerializeToString() for name in names])

    def test_a_recording_goes_through_both_files_and_spanloom(self):
        self.create_topics()
        self.start([SPANLOOM, "run"])
        self.start_feed()
        self.start_read()
        requests = self.folder / "spans.jsonl"
        command = [SPANLOOM, "enrich", os.environ["SAMPLE"], "--spans", requests]
        records = map(json.loads, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines())
        responses = [record["id"] for record in records if record["type"] == "response"]
        self.assertTrue(responses)
        for line in requests.read_bytes().splitlines():
            signal = "logs" if "resourceLogs" in json.loads(line) else "traces"
            self.assertEqual(post(f"http://{self.http_address}/v1/{signal}", line), 200)

        def delivered():
            attributes = [attribute for span in spans_in(self.backend.accepted) for attribute in span.attributes]
            return [found.value.string_value for found in attributes if found.key == "spanloom.response.id"]

        until("the backend has every call", lambda: len(delivered()) >= len(responses))
        self.assertCountEqual(delivered(), responses)
        until("the backend has log records", lambda: self.backend.logs)

    def test_feed_acknowledges_only_what_kafka_has(self):
        self.create_topics()
        feed = self.start_feed()
        self.assertEqual(self.send(request(["before"])), 200)
        subprocess.run(["tests/stack", "stop", "kafka-1"], check=True)
        try:
            # An SDK's timeout. The exporter cannot give up on a batch that the broker may have stored.
            self.assertIn(self.send(request(["during"]), timeout=10), (None, 503))
        finally:
            subprocess.run(["tests/stack", "start", "kafka-1"], check=True)
        until("a retry is accepted", lambda: self.send(request(["during"])) == 200)
        # The batch that timed out may still be queued for another partition, and fails what is queued behind it.
        until("a later request is accepted", lambda: self.send(request(["after"])) == 200)
        feed.kill()
        self.assertEqual(set(names_in(read_committed(self.span_topic))), {"before", "during", "after"})

    def test_feed_takes_requests_of_nearly_64_mib(self):
        self.create_topics()
        self.start_feed()
        names = [str(number) for number in range(512)]
        export = request(names, padding=130_000)
        with grpc.insecure_channel(self.grpc_address, [("grpc.enable_http_proxy", 0)]) as channel:
            TraceServiceStub(channel).Export(export, timeout=PATIENCE_SECONDS)
        # The memory limiter may ask for a retry.
        until("it is accepted over HTTP", lambda: self.send(export) == 200)
        self.assertCountEqual(names_in(read_committed(self.span_topic)), names * 2)

    def test_feed_does_not_acknowledge_a_span_that_it_drops(self):
        self.create_topics()
        self.start_feed()
        export = request(["small"])
        export.MergeFrom(request(["huge"], padding=1_000_000))
        export.MergeFrom(request(["later"]))
        self.assertEqual(self.send(export), 503)
        self.assertCountEqual(names_in(read_committed(self.span_topic)), ["small", "later"])

    def test_feed_creates_no_topic(self):
        self.start_feed()
        self.assertEqual(self.send(request(["early"])), 503)
        topics = AdminClient({"bootstrap.servers": BROKERS}).list_topics(timeout=PATIENCE_SECONDS).topics
        self.assertNotIn(self.span_topic, topics)
        self.create_topics()
        until("a retry is accepted", lambda: self.send(request(["early"])) == 200)

    def test_read_skips_nothing_that_the_backend_refuses(self):
        self.create_topics(partitions=1)
        names = [str(number) for number in range(20)]
        self.publish(names)
        for status in (401, 404, 500):
            self.backend.status = status
            self.log.write_text("")
            read = self.start_read()
            until("the partition is paused", lambda: "pausing partition" in self.log.read_text())
            # A graceful stop commits whatever was marked as done.
            read.terminate()
            read.wait()
        self.assertEqual(names_in(self.backend.refused), ["0"] * 3)
        self.backend.status = 503
        self.start_read()
        until("the backend is tried again", lambda: len(self.backend.refused) > 3)
        self.backend.status = 200
        until("the backend has the last span", lambda: names[-1] in names_in(self.backend.accepted))
        self.assertEqual(names_in(self.backend.accepted), names)

    def test_read_gets_past_what_doctor_writes(self):
        """`doctor` tries its rights in transactions that it aborts, and the Collector reads those too."""
        self.create_topics(partitions=1)
        subprocess.run([SPANLOOM, "doctor"], env=self.environment, check=True)
        self.publish(["afterwards"])
        self.start_read()
        until("the backend has the span", lambda: names_in(self.backend.accepted))
        self.assertEqual(names_in(self.backend.accepted), ["afterwards"])

    def test_read_skips_refused_records_if_told_to(self):
        self.create_topics(partitions=1)
        self.publish(["refused"])
        self.backend.status = 400
        self.start_read(SKIP_REFUSED="true")
        until("the backend refuses", lambda: self.backend.refused)
        self.backend.status = 200
        self.publish(["accepted"])
        until("the backend accepts", lambda: self.backend.accepted)
        self.assertEqual(names_in(self.backend.accepted), ["accepted"])


if __name__ == "__main__":
    unittest.main()
