name: beeai
description: BeeAI under OpenInference. Old versions make a span of each event, such as a call's start and its success.
recognise:
  scopes: ["openinference.instrumentation.beeai", "@arizeai/openinference-instrumentation-beeai"]
messages:
  shape: chunks
rules:
  - when: {span_name: ["backend.*.chat.finish*", "backend.*.chat.new*oken*"]}
    operation: other
    counts_as_call: false
  - when: {span_name: ["backend.*.chat.success*", "backend.*.chat.error*"]}
    ends_call: true
templates:
  questions:
    - "Message: (*)\n\nThis message was created at *"
    - "This is the context relevant to the task:*Your task: (*)"
    - "This is the expected criteria for your output:*Your task: (*)"
    - "Your task: (*)"
