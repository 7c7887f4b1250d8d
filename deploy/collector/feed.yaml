# A Collector in front of Spanloom: OTLP in, Kafka out. It needs the contrib distribution.
receivers:
  otlp:
    protocols:
      grpc:
        endpoint: ${env:OTLP_GRPC_ADDR:-127.0.0.1:4317}
      http:
        endpoint: ${env:OTLP_HTTP_ADDR:-127.0.0.1:4318}

processors:
  memory_limiter:
    check_interval: 1s
    limit_mib: 512

exporters:
  kafka:
    brokers: ${env:BROKERS:-127.0.0.1:9092}
    traces:
      topic: ${env:SPAN_TOPIC:-otlp_spans}
    logs:
      topic: ${env:LOG_TOPIC:-otlp_logs}
    producer:
      # The default, 1, loses records when a leader fails and turns idempotence off.
      required_acks: all
      compression: zstd
    sending_queue:
      # The exporter drops a record of over 1,000,000 bytes, and only this batcher can count bytes.
      batch:
        sizer: bytes
        min_size: 200000
        max_size: 900000
        flush_timeout: 200ms

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [kafka]
    logs:
      receivers: [otlp]
      processors: [memory_limiter]
      exporters: [kafka]
