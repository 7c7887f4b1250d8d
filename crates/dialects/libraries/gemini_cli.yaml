name: gemini_cli
description: Google's Gemini CLI
recognise:
  scopes: gemini-cli
  values: {event.name: "gemini_cli.*"}
operation:
  attributes: gen_ai.operation.name
  values:
    llm_call: chat
    tool_call: execute_tool
    agent_call: invoke_agent
    schedule_tool_calls: other
    user_prompt: other
    system_prompt: other
facts:
  user: user.email
  anonymous: installation.id
  conversation: session.id
  correlation_id: [prompt_id, session.id]
  agent_name: {value: gemini-cli, fallback: true}
  framework: {value: gemini-cli}
  tool_name: function_name
  provider: {value: gcp.gemini, fallback: true}
  request_model: model
  finish_reason: finish_reasons
  duration_millis: duration_ms
  input_tokens: input_token_count
  output_tokens: output_token_count
  cache_read_tokens: cached_content_token_count
  reasoning_tokens: thoughts_token_count
  total_tokens: total_token_count
usage:
  output_includes_reasoning: false
events:
  - name: gemini_cli.api_response
    holds: call
    facts:
      response_id: {attribute: response_text, path: [responseId, "[0].responseId"]}
      response_model: {attribute: response_text, path: [modelVersion, "[0].modelVersion"]}
    messages: {output: response_text}
  - {name: gemini_cli.api_error, holds: call}
  - {name: gemini_cli.api_request, holds: input, from: request_text}
  # The next prompt has its arguments and its result.
  - {name: gemini_cli.tool_call, holds: call, operation: execute_tool}
  # The conventions' record follows each request, response and error, and repeats it.
  - {name: [gen_ai.client.inference.operation.details, "gemini_cli.*"], holds: nothing}
rules:
  - {in_spans_and_logs: true}
  # A request names its span, but a streamed response does not.
  - {ignores_trace: true}
  # Unless its traces are switched on, its spans are empty, and only its log records tell of a call.
  - when: {span_name: llm_call, not: [{knows: input_tokens}, {has: gen_ai.input.messages}]}
    counts_as_call: false
  - when: {any: [{equals: {success: false}}, {equals: {event.name: gemini_cli.api_error}}]}
    failed: true
  - when: {equals: {role: [subagent, "utility*"]}}
    side_call: true
templates:
  fillers: "<session_context>*</session_context>"
content: function_args
