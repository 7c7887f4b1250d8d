name: mcp
description: The Model Context Protocol's clients and servers, where they do not say gen_ai.operation.name
recognise:
  values: {mcp.method.name: tools/call}
  span_names: "MCP request: tools/call *"
facts:
  tool_name: {span_name: "*tools/call (*)", fallback: true}
rules:
  - {when: {stated: false, knows: tool_name}, operation: execute_tool}
