"""Sends one call and its evaluation with the OpenTelemetry SDK: python send.py grpc|http NAME"""

import sys
from importlib import import_module

from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk._logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

protocol, name = sys.argv[1:]
package = f"opentelemetry.exporter.otlp.proto.{protocol}"

traces = TracerProvider()
traces.add_span_processor(BatchSpanProcessor(import_module(f"{package}.trace_exporter").OTLPSpanExporter()))
attributes = {"gen_ai.operation.name": "chat", "gen_ai.response.id": name, "gen_ai.usage.input_tokens": 7}
traces.get_tracer("app").start_span("chat", attributes=attributes).end()
traces.shutdown()

logs = LoggerProvider()
logs.add_log_record_processor(BatchLogRecordProcessor(import_module(f"{package}._log_exporter").OTLPLogExporter()))
logs.get_logger("app").emit(
    event_name="gen_ai.evaluation.result",
    attributes={"gen_ai.evaluation.name": "tone", "gen_ai.evaluation.score.value": 0.5, "gen_ai.response.id": name},
)
logs.shutdown()
