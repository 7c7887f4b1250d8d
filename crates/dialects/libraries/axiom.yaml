name: axiom
description: Axiom's AI SDK
recognise:
  span_names: "chat * stream"
  attributes: [axiom.gen_ai.sdk.name, eval.name, eval.score.name]
  any_key: true
operation:
  attributes: gen_ai.operation.name
  values:
    eval: evaluation
    eval.case: evaluation
    eval.score: evaluation
facts:
  capability: [gen_ai.capability.name, eval.capability.name]
  step: [gen_ai.step.name, eval.step.name]
rules:
  # A streamed call has a child with nothing but tokens, which its parent repeats.
  - when:
      span_name: "chat * stream"
      stated: false
      not: {knows: [request_model, response_model]}
    operation: none
harmless: [eval.name, eval.version, eval.score.name, axiom.gen_ai.sdk.name, axiom.gen_ai.sdk.version]
content:
  - gen_ai.tool.arguments
  - gen_ai.tool.message
  - eval.case.input
  - eval.case.output
  - eval.case.expected
  - eval.task.output
  - "eval.score.metadata*"
