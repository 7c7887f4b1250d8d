name: monocle
description: Monocle
recognise:
  scopes: "monocle*"
  attributes: [monocle_apptrace.version, entity.1.type]
operation:
  attributes: span.type
  values:
    inference: chat
    inference.framework: chat
    embedding: embeddings
    retrieval: retrieval
    agentic.invocation: invoke_agent
    agentic.tool.invocation: execute_tool
    agentic.mcp.invocation: execute_tool
    workflow: invoke_workflow
    http.process: none
    http.send: none
facts:
  user: [scope.user_id, scope.userId]
  thread_session: scope.agentic.session
  agent_name: {attribute: entity.1.name, when: {operation: invoke_agent}}
  tool_name: {attribute: entity.1.name, when: {operation: execute_tool}}
  workflow: {attribute: entity.1.name, when: {operation: invoke_workflow}}
  provider: {attribute: entity.1.type, take: "inference.(*)"}
  request_model:
    - {attribute: entity.2.type, take: "model.llm.(*)"}
    - {attribute: entity.1.type, take: "model.embedding.(*)"}
  finish_reason: {event: metadata, attribute: finish_reason}
  input_tokens: {event: metadata, attribute: prompt_tokens}
  output_tokens: {event: metadata, attribute: completion_tokens}
messages:
  input: {event: data.input, attribute: input}
  output: {event: data.output, attribute: response}
  shape: monocle
content: [entity.1.description, entity.1.instructions]
not_content: [entity.1.type, entity.2.type]
harmless: [entity.1.type, entity.2.type, entity.2.name, span.subtype]
