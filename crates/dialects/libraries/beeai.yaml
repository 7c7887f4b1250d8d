name: beeai
description: BeeAI under OpenInference. Old versions make a span of each event, such as a call's start and its success.
recognise:
  scopes: ["openinference.instrumentation.beeai", "@arizeai/openinference-instrumentation-beeai"]
facts:
  tool_name:
    - {span_name: "tool.(*).success-*", fallback: true}
    - {span_name: "tool.(*).error-*", fallback: true}
messages:
  shape: chunks
rules:
  - when: {span_name: ["backend.*.chat.finish*", "backend.*.chat.new*oken*"]}
    operation: other
    counts_as_call: false
  - when: {span_name: ["backend.*.chat.success*", "backend.*.chat.error*"]}
    ends_call: true
  # A tool call is its success or its error, and an agent's run is the root.
  - when: {span_name: ["tool.*.start-*", "tool.*.finish-*", "tool.*.retry-*", "agent.*.*-*"]}
    operation: other
templates:
  questions:
    - "Message: (*)\n\nThis message was created at *"
    - "This is the context relevant to the task:*Your task: (*)"
    - "This is the expected criteria for your output:*Your task: (*)"
    - "Your task: (*)"
