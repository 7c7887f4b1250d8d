name: langsmith
description: LangSmith's OpenTelemetry exporter, and LangChain's metadata under any tracer
recognise:
  attributes: langsmith.span.kind
# Its gen_ai.operation.name calls a prompt template a chat, so this dialect comes before the conventions.
operation:
  attributes: langsmith.span.kind
  values:
    llm: chat
    tool: execute_tool
    retriever: retrieval
    embedding: embeddings
    chain: other
    prompt: other
    parser: other
# langsmith.trace.session_id is left out: it is the tracing project, not a user's session.
facts:
  # Its gen_ai.system is a guess from the model's name.
  provider: langsmith.metadata.ls_provider
  usage_object: [langsmith.metadata.usage_metadata, langsmith.usage_metadata]
  cache_read_tokens: {attribute: gen_ai.usage.input_token_details, path: cache_read, fallback: true}
  cache_write_tokens: {attribute: gen_ai.usage.input_token_details, path: cache_creation, fallback: true}
  reasoning_tokens: {attribute: gen_ai.usage.output_token_details, path: reasoning, fallback: true}
  cache_write_1h_tokens: {attribute: gen_ai.usage.input_token_details, path: ephemeral_1h_input_tokens, fallback: true}
  input_audio_tokens: {attribute: gen_ai.usage.input_token_details, path: audio, fallback: true}
  output_audio_tokens: {attribute: gen_ai.usage.output_token_details, path: audio, fallback: true}
metadata:
  prefixes: langsmith.metadata.
  names:
    agent_name: lc_agent_name
    provider: ls_provider
span_names:
  name_the_subject: true
not_providers: langchain
content: [gen_ai.request.extra_query, langsmith.request.headers]
not_content: [langsmith.metadata.usage_metadata, gen_ai.usage.input_token_details, gen_ai.usage.output_token_details]
