name: claude_code
description: Claude Code, and the Claude Agent SDK, which runs it
recognise:
  scopes: "com.anthropic.claude_code*"
  span_names: "claude_code.*"
operation:
  attributes: span.type
  values:
    interaction: invoke_agent
    llm_request: chat
    tool: execute_tool
# Later versions have the conventions' keys too, with a sub-agent's ID as the conversation. So this dialect is first.
facts:
  conversation: session.id
  framework: {value: claude-code}
  agent_name:
    - {attribute: query_source, take: "agent:*:(*)"}
    - {attribute: query_source_safe, take: "agent.*.(*)"}
    - {value: claude-code, when: {operation: invoke_agent}}
    - {value: claude-code, when: {has: event.name}}
  correlation_id: [prompt.id, session.id]
  # Its log records call every MCP tool mcp_tool.
  tool_name: [{attribute: tool_parameters, path: mcp_tool_name}, tool_name]
  tool_call_id: tool_use_id
  provider: {value: anthropic, fallback: true}
  request_model: model
  # A suffix such as [1m] asks for a longer context, and is no part of the model's name.
  response_model: {attribute: model, take: "(*)[*]", fallback: true}
  response_id: request_id
  finish_reason: stop_reason
  duration_millis: duration_ms
  first_chunk_millis: ttft_ms
  input_tokens: input_tokens
  output_tokens: output_tokens
  cache_read_tokens: cache_read_tokens
  cache_write_tokens: cache_creation_tokens
  cost_usd: cost_usd
  service_tier: {attribute: speed, when: {equals: {speed: fast}}}
usage:
  input_includes_cache: false
  when: {has: input_tokens}
messages:
  input: user_prompt
  output_text: response.model_output
events:
  - {name: [api_request, api_error, claude_code.api_request, claude_code.api_error], holds: call}
  - {name: [user_prompt, claude_code.user_prompt], holds: user_message, text: prompt, from: prompt}
  - {name: [assistant_response, claude_code.assistant_response], holds: choice, text: response, from: response}
  - name: [tool_result, claude_code.tool_result]
    holds: tool_call
    messages: {input: [tool_input, tool_parameters]}
  # Such as a sub-agent's totals, and the last attempt of a call that has its api_error too.
  - {name: [subagent_completed, api_retries_exhausted, compaction, api_request_body, api_response_body], holds: nothing}
rules:
  - {in_spans_and_logs: true}
  - when: {operation: invoke_agent}
    lends_messages: true
  - when: {any: [{equals: {success: false}}, {equals: {event.name: "*api_error"}}]}
    failed: true
  # The user's own turns come from repl_main_thread or sdk. The rest are sub-agents, titles, summaries and the like.
  - when:
      any:
        - {has: query_source, not: {equals: {query_source: ["repl_main_thread*", sdk, main]}}}
        - {has: query_source_safe, not: {equals: {query_source_safe: ["repl_main_thread*", sdk, main]}}}
    side_call: true
templates:
  fillers: "<system-reminder>*</system-reminder>"
content: [new_context, full_command, file_path, system_prompt_preview, user_system_prompt]
not_content: [model, query_source, query_source_safe]
harmless: [model, query_source, query_source_safe, success, error_type, decision, speed]
