# Entities for spans written by OpenInference.
version: '1.0'
entities:
  - name: Chat model
    externalId: openinference.llm
    entityType: model
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: LLM
  - name: Embedding
    externalId: openinference.embedding
    entityType: embedding
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: EMBEDDING
  - name: Tool
    externalId: openinference.tool
    entityType: tool
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: TOOL
  - name: Agent
    externalId: openinference.agent
    entityType: agent
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: AGENT
  - name: Retriever
    externalId: openinference.retriever
    entityType: retriever
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: RETRIEVER
  - name: Guardrail
    externalId: openinference.guardrail
    entityType: guardrail
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: GUARDRAIL
  - name: Evaluator
    externalId: openinference.evaluator
    entityType: evaluator
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: EVALUATOR
  - name: Chain
    externalId: openinference.chain
    entityType: custom
    type: chain
    iconId: link
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: CHAIN
  - name: Reranker
    externalId: openinference.reranker
    entityType: custom
    type: reranker
    iconId: arrow-up-down
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: RERANKER
    entityHighlights:
      - {title: Model, key: reranker.model_name, valueType: string}
  - name: Prompt
    externalId: openinference.prompt
    entityType: custom
    type: prompt
    iconId: file-text
    matchingAttributeName: openinference.span.kind
    matchingPatternType: value
    matchingValue: PROMPT
