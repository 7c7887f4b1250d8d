# A team's own Collector in front of Spanloom, with the Kafka exporter left at its defaults.
receivers:
  otlp:
    protocols:
      http:
        endpoint: ${env:OTLP_ADDR}

exporters:
  kafka:
    brokers: ${env:BROKERS}
    traces:
      topic: ${env:SPAN_TOPIC}
    logs:
      topic: ${env:LOG_TOPIC}
    partition_traces_by_id: ${env:PARTITION_BY_TRACE:-false}
    partition_logs_by_trace_id: ${env:PARTITION_BY_TRACE:-false}

service:
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
  pipelines:
    traces:
      receivers: [otlp]
      exporters: [kafka]
    logs:
      receivers: [otlp]
      exporters: [kafka]
