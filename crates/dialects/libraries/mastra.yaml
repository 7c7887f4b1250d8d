name: mastra
description: Mastra's OpenTelemetry exporter and bridge
recognise:
  scopes: "@mastra/*"
  attributes: mastra.span.type
facts:
  user: mastra.metadata.resourceId
  conversation: {attribute: mastra.metadata.threadId, fallback: true}
operation:
  attributes: gen_ai.operation.name
  values:
    model_generation: other
    agent_step: other
    # Before version 1.
    agent.run: invoke_agent
    workflow.run: invoke_workflow
    tool.execute: execute_tool
    tool_selection: chat
messages:
  # The span of a call has no reply. The step above it has.
  output_text: {attribute: mastra.model_step.output, path: text}
  output_tool_calls: {attribute: mastra.model_step.output, path: toolCalls}
rules:
  - when: {has: mastra.model_step.output, operation: other}
    lends_messages: true
templates:
  # What is left of a tool round in its copy of a prompt.
  fillers: ["[tool: *]", "[tool-result: *]"]
content_by_last_word: "mastra.*"
harmless: [mastra.span.type]
