# The nearest that a Collector comes to Spanloom's work: group by trace, normalise, label, measure.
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
    # What the memory limiter refuses is tried again instead of being dropped.
    error_backoff:
      enabled: true
      initial_interval: 100ms
      max_interval: 1s
      multiplier: 1.5
      max_elapsed_time: 0s

processors:
  # Grouping passes no back-pressure on, so this is the only bound on memory.
  memory_limiter:
    check_interval: 1s
    limit_mib: 4096
  groupbytrace:
    wait_duration: 1s
    # An evicted trace is dropped; this is several times what one second can bring.
    num_traces: 250000
  # Each group has a guard, so that a span pays only for the rules of its own dialect.
  transform:
    error_mode: ignore
    trace_statements:
      # OpenInference
      - conditions:
          - span.attributes["openinference.span.kind"] != nil
        statements:
          - set(span.attributes["gen_ai.operation.name"], "chat") where span.attributes["openinference.span.kind"] == "LLM"
          - set(span.attributes["gen_ai.operation.name"], "embeddings") where span.attributes["openinference.span.kind"] == "EMBEDDING"
          - set(span.attributes["gen_ai.operation.name"], "execute_tool") where span.attributes["openinference.span.kind"] == "TOOL"
          - set(span.attributes["gen_ai.operation.name"], "invoke_agent") where span.attributes["openinference.span.kind"] == "AGENT"
          - set(span.attributes["gen_ai.operation.name"], "retrieval") where span.attributes["openinference.span.kind"] == "RETRIEVER"
          - set(span.attributes["gen_ai.provider.name"], span.attributes["llm.provider"]) where span.attributes["llm.provider"] != nil and span.attributes["gen_ai.provider.name"] == nil
          - set(span.attributes["gen_ai.provider.name"], span.attributes["llm.system"]) where span.attributes["llm.system"] != nil and span.attributes["gen_ai.provider.name"] == nil
          - set(span.attributes["gen_ai.request.model"], span.attributes["llm.model_name"]) where span.attributes["llm.model_name"] != nil and span.attributes["gen_ai.request.model"] == nil
          - set(span.attributes["gen_ai.request.model"], span.attributes["embedding.model_name"]) where span.attributes["embedding.model_name"] != nil and span.attributes["gen_ai.request.model"] == nil
          - set(span.attributes["gen_ai.usage.input_tokens"], span.attributes["llm.token_count.prompt"]) where span.attributes["llm.token_count.prompt"] != nil and span.attributes["gen_ai.usage.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.output_tokens"], span.attributes["llm.token_count.completion"]) where span.attributes["llm.token_count.completion"] != nil and span.attributes["gen_ai.usage.output_tokens"] == nil
          - set(span.attributes["gen_ai.usage.cache_read.input_tokens"], span.attributes["llm.token_count.prompt_details.cache_read"]) where span.attributes["llm.token_count.prompt_details.cache_read"] != nil and span.attributes["gen_ai.usage.cache_read.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.reasoning.output_tokens"], span.attributes["llm.token_count.completion_details.reasoning"]) where span.attributes["llm.token_count.completion_details.reasoning"] != nil and span.attributes["gen_ai.usage.reasoning.output_tokens"] == nil
          - set(span.attributes["gen_ai.tool.name"], span.attributes["tool.name"]) where span.attributes["tool.name"] != nil and span.attributes["gen_ai.tool.name"] == nil
          - set(span.attributes["gen_ai.agent.name"], span.attributes["agent.name"]) where span.attributes["agent.name"] != nil and span.attributes["gen_ai.agent.name"] == nil
          - set(span.attributes["gen_ai.conversation.id"], span.attributes["session.id"]) where span.attributes["session.id"] != nil and span.attributes["gen_ai.conversation.id"] == nil
          - set(span.attributes["gen_ai.agent.name"], span.name) where span.attributes["openinference.span.kind"] == "AGENT" and span.attributes["gen_ai.agent.name"] == nil
      # OpenLLMetry
      - conditions:
          - span.attributes["llm.request.type"] != nil
          - span.attributes["traceloop.span.kind"] != nil
        statements:
          - set(span.attributes["gen_ai.operation.name"], "chat") where span.attributes["llm.request.type"] == "chat"
          - set(span.attributes["gen_ai.operation.name"], "text_completion") where span.attributes["llm.request.type"] == "completion"
          - set(span.attributes["gen_ai.operation.name"], "embeddings") where span.attributes["llm.request.type"] == "embedding"
          - set(span.attributes["gen_ai.operation.name"], "invoke_workflow") where span.attributes["traceloop.span.kind"] == "workflow"
          - set(span.attributes["gen_ai.operation.name"], "invoke_agent") where span.attributes["traceloop.span.kind"] == "agent"
          - set(span.attributes["gen_ai.operation.name"], "execute_tool") where span.attributes["traceloop.span.kind"] == "tool"
          - set(span.attributes["gen_ai.provider.name"], span.attributes["gen_ai.system"]) where span.attributes["gen_ai.system"] != nil and span.attributes["gen_ai.provider.name"] == nil
          - set(span.attributes["gen_ai.usage.input_tokens"], span.attributes["gen_ai.usage.prompt_tokens"]) where span.attributes["gen_ai.usage.prompt_tokens"] != nil and span.attributes["gen_ai.usage.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.output_tokens"], span.attributes["gen_ai.usage.completion_tokens"]) where span.attributes["gen_ai.usage.completion_tokens"] != nil and span.attributes["gen_ai.usage.output_tokens"] == nil
          - set(span.attributes["gen_ai.usage.cache_read.input_tokens"], span.attributes["gen_ai.usage.cache_read_input_tokens"]) where span.attributes["gen_ai.usage.cache_read_input_tokens"] != nil and span.attributes["gen_ai.usage.cache_read.input_tokens"] == nil
          - set(span.attributes["gen_ai.workflow.name"], span.attributes["traceloop.workflow.name"]) where span.attributes["traceloop.workflow.name"] != nil and span.attributes["gen_ai.workflow.name"] == nil
          - set(span.attributes["gen_ai.conversation.id"], span.attributes["traceloop.association.properties.session_id"]) where span.attributes["traceloop.association.properties.session_id"] != nil and span.attributes["gen_ai.conversation.id"] == nil
          - set(span.attributes["user.id"], span.attributes["traceloop.association.properties.user_id"]) where span.attributes["traceloop.association.properties.user_id"] != nil and span.attributes["user.id"] == nil
          - set(span.attributes["gen_ai.agent.name"], span.attributes["traceloop.entity.name"]) where span.attributes["traceloop.span.kind"] == "agent" and span.attributes["gen_ai.agent.name"] == nil
          - set(span.attributes["gen_ai.tool.name"], span.attributes["traceloop.entity.name"]) where span.attributes["traceloop.span.kind"] == "tool" and span.attributes["gen_ai.tool.name"] == nil
      # Vercel AI SDK
      - conditions:
          - span.attributes["ai.operationId"] != nil
        statements:
          - set(span.attributes["gen_ai.operation.name"], "chat") where span.attributes["ai.operationId"] == "ai.generateText.doGenerate"
          - set(span.attributes["gen_ai.operation.name"], "chat") where span.attributes["ai.operationId"] == "ai.streamText.doStream"
          - set(span.attributes["gen_ai.operation.name"], "embeddings") where span.attributes["ai.operationId"] == "ai.embed.doEmbed"
          - set(span.attributes["gen_ai.operation.name"], "embeddings") where span.attributes["ai.operationId"] == "ai.embedMany.doEmbed"
          - set(span.attributes["gen_ai.operation.name"], "invoke_agent") where span.attributes["ai.operationId"] == "ai.generateText"
          - set(span.attributes["gen_ai.operation.name"], "invoke_agent") where span.attributes["ai.operationId"] == "ai.streamText"
          - set(span.attributes["gen_ai.operation.name"], "execute_tool") where span.attributes["ai.operationId"] == "ai.toolCall"
          - set(span.attributes["gen_ai.provider.name"], span.attributes["ai.model.provider"]) where span.attributes["ai.model.provider"] != nil and span.attributes["gen_ai.provider.name"] == nil
          - set(span.attributes["gen_ai.request.model"], span.attributes["ai.model.id"]) where span.attributes["ai.model.id"] != nil and span.attributes["gen_ai.request.model"] == nil
          - set(span.attributes["gen_ai.response.id"], span.attributes["ai.response.id"]) where span.attributes["ai.response.id"] != nil and span.attributes["gen_ai.response.id"] == nil
          - set(span.attributes["gen_ai.usage.input_tokens"], span.attributes["ai.usage.inputTokens"]) where span.attributes["ai.usage.inputTokens"] != nil and span.attributes["gen_ai.usage.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.input_tokens"], span.attributes["ai.usage.promptTokens"]) where span.attributes["ai.usage.promptTokens"] != nil and span.attributes["gen_ai.usage.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.output_tokens"], span.attributes["ai.usage.outputTokens"]) where span.attributes["ai.usage.outputTokens"] != nil and span.attributes["gen_ai.usage.output_tokens"] == nil
          - set(span.attributes["gen_ai.usage.output_tokens"], span.attributes["ai.usage.completionTokens"]) where span.attributes["ai.usage.completionTokens"] != nil and span.attributes["gen_ai.usage.output_tokens"] == nil
          - set(span.attributes["gen_ai.usage.cache_read.input_tokens"], span.attributes["ai.usage.cachedInputTokens"]) where span.attributes["ai.usage.cachedInputTokens"] != nil and span.attributes["gen_ai.usage.cache_read.input_tokens"] == nil
          - set(span.attributes["gen_ai.usage.reasoning.output_tokens"], span.attributes["ai.usage.reasoningTokens"]) where span.attributes["ai.usage.reasoningTokens"] != nil and span.attributes["gen_ai.usage.reasoning.output_tokens"] == nil
          - set(span.attributes["gen_ai.tool.name"], span.attributes["ai.toolCall.name"]) where span.attributes["ai.toolCall.name"] != nil and span.attributes["gen_ai.tool.name"] == nil
          - set(span.attributes["gen_ai.agent.name"], span.attributes["ai.telemetry.functionId"]) where span.attributes["ai.telemetry.functionId"] != nil and span.attributes["gen_ai.agent.name"] == nil
          - set(span.attributes["gen_ai.conversation.id"], span.attributes["ai.telemetry.metadata.sessionId"]) where span.attributes["ai.telemetry.metadata.sessionId"] != nil and span.attributes["gen_ai.conversation.id"] == nil
          - set(span.attributes["user.id"], span.attributes["ai.telemetry.metadata.userId"]) where span.attributes["ai.telemetry.metadata.userId"] != nil and span.attributes["user.id"] == nil
      # Entities
      - conditions:
          - span.attributes["gen_ai.operation.name"] != nil
        statements:
          - set(span.attributes["entity.type"], "model") where span.attributes["gen_ai.operation.name"] == "chat" or span.attributes["gen_ai.operation.name"] == "embeddings" or span.attributes["gen_ai.operation.name"] == "text_completion" or span.attributes["gen_ai.operation.name"] == "generate_content"
          - set(span.attributes["entity.name"], span.attributes["gen_ai.request.model"]) where span.attributes["entity.type"] == "model" and span.attributes["gen_ai.request.model"] != nil
          - set(span.attributes["entity.type"], "tool") where span.attributes["gen_ai.operation.name"] == "execute_tool"
          - set(span.attributes["entity.name"], span.attributes["gen_ai.tool.name"]) where span.attributes["entity.type"] == "tool" and span.attributes["gen_ai.tool.name"] != nil
          - set(span.attributes["entity.type"], "agent") where span.attributes["gen_ai.operation.name"] == "invoke_agent"
          - set(span.attributes["entity.name"], span.attributes["gen_ai.agent.name"]) where span.attributes["entity.type"] == "agent" and span.attributes["gen_ai.agent.name"] != nil
          - set(span.attributes["entity.type"], "workflow") where span.attributes["gen_ai.operation.name"] == "invoke_workflow"
          - set(span.attributes["entity.name"], span.attributes["gen_ai.workflow.name"]) where span.attributes["entity.type"] == "workflow" and span.attributes["gen_ai.workflow.name"] != nil
          - set(span.attributes["entity.type"], "retriever") where span.attributes["gen_ai.operation.name"] == "retrieval"
          - set(span.attributes["entity.name"], span.attributes["gen_ai.data_source.id"]) where span.attributes["entity.type"] == "retriever" and span.attributes["gen_ai.data_source.id"] != nil

connectors:
  span_metrics:
    aggregation_cardinality_limit: 2000
    metrics_flush_interval: 5s
    resource_metrics_key_attributes: [service.name]
    # Span names may hold IDs.
    exclude_dimensions: [span.name]
    dimensions:
      - name: gen_ai.operation.name
      - name: gen_ai.provider.name
      - name: gen_ai.request.model
      - name: entity.type
      - name: entity.name
    histogram:
      unit: s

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
  prometheus:
    endpoint: ${env:METRICS_ADDR}

service:
  telemetry:
    metrics:
      level: none
    logs:
      level: warn
  pipelines:
    traces:
      receivers: [kafka]
      processors: [memory_limiter, groupbytrace, transform]
      exporters: [kafka, span_metrics]
    metrics:
      receivers: [span_metrics]
      exporters: [prometheus]
