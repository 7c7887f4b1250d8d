# Entities for spans written by OpenLIT.
version: '1.0'
entities:
  - name: Chat model
    externalId: openlit.chat
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: chat
  - name: Text completion
    externalId: openlit.text_completion
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: text_completion
  - name: Embedding
    externalId: openlit.embeddings
    entityType: embedding
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: embeddings
  - name: Agent
    externalId: openlit.invoke_agent
    entityType: agent
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: invoke_agent
  - name: Tool
    externalId: openlit.execute_tool
    entityType: tool
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: execute_tool
  - name: Create agent
    externalId: openlit.create_agent
    entityType: custom
    type: create_agent
    iconId: package
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: create_agent
  - name: Workflow
    externalId: openlit.workflow
    entityType: custom
    type: workflow
    iconId: workflow
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: regex
    matchingPattern: '^(invoke_)?workflow$'
  - name: Agent task
    externalId: openlit.execute_task
    entityType: agent
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: execute_task
  - name: Retriever
    externalId: openlit.retrieve
    entityType: retriever
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: regex
    matchingPattern: '^(retrieve|vectordb)$'
    entityHighlights:
      - {title: Data source, key: gen_ai.data_source.id, valueType: string}
  - name: Image model
    externalId: openlit.image
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: image
  - name: Audio model
    externalId: openlit.audio
    entityType: model
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: value
    matchingValue: audio
  - name: Memory
    externalId: openlit.memory
    entityType: custom
    type: memory
    iconId: brain
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: regex
    matchingPattern: '^memory(_|$)'
    entityHighlights:
      - {title: Operation, key: gen_ai.operation.name, valueType: string}
  - name: Browser
    externalId: openlit.browser
    entityType: custom
    type: browser
    iconId: globe
    matchingAttributeName: gen_ai.operation.name
    matchingPatternType: regex
    matchingPattern: '^browser_'
    entityHighlights:
      - {title: Operation, key: gen_ai.operation.name, valueType: string}
  - name: MCP
    externalId: openlit.mcp
    entityType: custom
    type: mcp
    iconId: plug
    matchingAttributeName: mcp.operation.name
    matchingPatternType: regex
    matchingPattern: '.'
    entityHighlights:
      - {title: Operation, key: mcp.operation.name, valueType: string}
  - name: Vector store
    externalId: openlit.vector-db
    entityType: retriever
    matchingAttributeName: db.system.name
    matchingPatternType: regex
    matchingPattern: '^([Cc]hroma(db)?|[Pp]inecone|[Qq]drant|[Mm]ilvus|[Ww]eaviate|marqo|lancedb|astra)$'
    entityHighlights:
      - {title: System, key: db.system.name, valueType: string}
      - {title: Operation, key: db.operation.name, valueType: string}
