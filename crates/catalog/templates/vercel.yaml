# Entities for spans written by the Vercel AI SDK, up to version 6.
version: '1.0'
entities:
  - name: Chat model
    externalId: vercel.model
    entityType: model
    matchingAttributeName: ai.operationId
    matchingPatternType: regex
    matchingPattern: '^ai\.\w+\.do(Generate|Stream)$'
  - name: Embedding
    externalId: vercel.embedding
    entityType: embedding
    matchingAttributeName: ai.operationId
    matchingPatternType: regex
    matchingPattern: '^ai\.\w+\.doEmbed$'
  - name: Tool
    externalId: vercel.tool
    entityType: tool
    matchingAttributeName: ai.operationId
    matchingPatternType: value
    matchingValue: ai.toolCall
