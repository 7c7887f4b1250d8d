# Entities for spans written by the OpenTelemetry GenAI conventions.
version: '1.0'
entities:
  - name: Chat model
    externalId: opentelemetry.chat
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: chat
  - name: Content generation
    externalId: opentelemetry.generate_content
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: generate_content
  - name: Text completion
    externalId: opentelemetry.text_completion
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: text_completion
  - name: Embedding
    externalId: opentelemetry.embeddings
    entityType: embedding
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: embeddings
  - name: Agent
    externalId: opentelemetry.invoke_agent
    entityType: agent
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: invoke_agent
  - name: Tool
    externalId: opentelemetry.execute_tool
    entityType: tool
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: execute_tool
  - name: Create agent
    externalId: opentelemetry.create_agent
    entityType: custom
    type: create_agent
    iconId: package
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: create_agent
  - name: Workflow
    externalId: opentelemetry.invoke_workflow
    entityType: custom
    type: workflow
    iconId: workflow
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: regex
    matchingPattern: '^(invoke_)?workflow$'
  - name: Retriever
    externalId: opentelemetry.retrieval
    entityType: retriever
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: retrieval
    entityHighlights:
      - {title: Data source, key: gen_ai.data_source.id, valueType: string}
