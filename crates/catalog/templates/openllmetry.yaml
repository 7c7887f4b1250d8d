# Entities for spans written by OpenLLMetry.
version: '1.0'
entities:
  - name: Chat model
    externalId: openllmetry.model
    entityType: model
    matchingAttributeName: llm.request.type
    matchingPatternType: value
    matchingValue: chat
  - name: Text completion
    externalId: openllmetry.generation.model
    entityType: model
    matchingAttributeName: llm.request.type
    matchingPatternType: regex
    matchingPattern: '^(completion|generation)$'
  - name: Embedding
    externalId: openllmetry.embedding
    entityType: embedding
    matchingAttributeName: llm.request.type
    matchingPatternType: value
    matchingValue: embedding
  - name: Reranker
    externalId: openllmetry.reranker
    entityType: custom
    type: reranker
    iconId: arrow-up-down
    matchingAttributeName: llm.request.type
    matchingPatternType: value
    matchingValue: rerank
  - name: Tool
    externalId: openllmetry.tool
    entityType: tool
    matchingAttributeName: traceloop.span.kind
    matchingPatternType: value
    matchingValue: tool
  - name: Agent
    externalId: openllmetry.agent
    entityType: agent
    matchingAttributeName: traceloop.span.kind
    matchingPatternType: value
    matchingValue: agent
  - name: Workflow
    externalId: openllmetry.workflow
    entityType: custom
    type: workflow
    iconId: workflow
    matchingAttributeName: traceloop.span.kind
    matchingPatternType: value
    matchingValue: workflow
  - name: Task
    externalId: openllmetry.task
    entityType: custom
    type: task
    iconId: list-checks
    matchingAttributeName: traceloop.span.kind
    matchingPatternType: value
    matchingValue: task
    entityHighlights:
      - {title: Name, key: traceloop.entity.name, valueType: string}
  - name: Vector store
    externalId: openllmetry.vector-db
    entityType: retriever
    matchingAttributeName: db.system
    matchingPatternType: regex
    matchingPattern: '^([Cc]hroma(db)?|[Pp]inecone|[Qq]drant|[Mm]ilvus|[Ww]eaviate|marqo|lancedb|astra)$'
    entityHighlights:
      - {title: System, key: db.system, valueType: string}
      - {title: Operation, key: db.operation, valueType: string}
