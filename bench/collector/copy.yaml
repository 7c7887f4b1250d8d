# A bare copy from one topic to another: the least that a Collector can do.
receivers:
  kafka:
    brokers: ${env:BROKERS}
    group_id: ${env:GROUP}
    initial_offset: earliest
    traces:
      topics: ["${env:IN_TOPIC}"]
    # Fewer, larger fetches cost less CPU.
    min_fetch_size: 65536
    max_fetch_size: 8388608
    max_fetch_wait: 100ms

exporters:
  kafka:
    brokers: ${env:BROKERS}
    traces:
      topic: ${env:OUT_TOPIC}
    timeout: 30s
    producer:
      required_acks: -1
      compression: ${env:COMPRESSION}
      # The queue has batched already.
      linger: 0s
    sending_queue:
      sizer: bytes
      queue_size: 16777216
      num_consumers: 4
      block_on_overflow: true
      # Batched here rather than by the batch processor, which cannot count bytes: the exporter
      # drops a record of over 1 MB. The gap between the sizes keeps costly splits rare.
      batch:
        flush_timeout: 100ms
        min_size: 262144
        max_size: 950000

service:
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
  pipelines:
    traces:
      receivers: [kafka]
      exporters: [kafka]
