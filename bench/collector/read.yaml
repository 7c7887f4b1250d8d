# A Collector behind Spanloom, writing what it reads as OTLP/JSON lines.
# The receiver has no isolation setting: it also reads the records of aborted transactions.
receivers:
  kafka/traces:
    brokers: ${env:BROKERS}
    group_id: ${env:GROUP:-otel-collector}-traces
    initial_offset: earliest
    traces:
      topics: ["${env:SPAN_TOPIC}"]
  # A group of its own, so that neither receiver waits for a rebalance when the other joins.
  kafka/logs:
    brokers: ${env:BROKERS}
    group_id: ${env:GROUP:-otel-collector}-logs
    initial_offset: earliest
    logs:
      topics: ["${env:LOG_TOPIC}"]

exporters:
  file:
    path: ${env:OUT_FILE}
    flush_interval: 100ms

service:
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
  pipelines:
    traces:
      receivers: [kafka/traces]
      exporters: [file]
    logs:
      receivers: [kafka/logs]
      exporters: [file]
