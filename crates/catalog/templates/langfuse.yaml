# Entities for spans written by the Langfuse SDK.
version: '1.0'
entities:
  - name: Chat model
    externalId: langfuse.generation
    entityType: model
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: generation
  - name: Embedding
    externalId: langfuse.embedding
    entityType: embedding
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: embedding
  - name: Tool
    externalId: langfuse.tool
    entityType: tool
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: tool
  - name: Agent
    externalId: langfuse.agent
    entityType: agent
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: agent
  - name: Retriever
    externalId: langfuse.retriever
    entityType: retriever
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: retriever
  - name: Guardrail
    externalId: langfuse.guardrail
    entityType: guardrail
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: guardrail
  - name: Evaluator
    externalId: langfuse.evaluator
    entityType: evaluator
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: evaluator
  - name: Chain
    externalId: langfuse.chain
    entityType: custom
    type: chain
    iconId: link
    matchingAttributeName: langfuse.observation.type
    matchingPatternType: value
    matchingValue: chain
