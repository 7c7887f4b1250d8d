# Entities for spans written by MLflow, which may put its values in quotes.
version: '1.0'
entities:
  - name: Chat model
    externalId: mlflow.model
    entityType: model
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?(LLM|CHAT_MODEL)"?$'
  - name: Embedding
    externalId: mlflow.embedding
    entityType: embedding
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?EMBEDDING"?$'
  - name: Tool
    externalId: mlflow.tool
    entityType: tool
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?TOOL"?$'
  - name: Agent
    externalId: mlflow.agent
    entityType: agent
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?AGENT"?$'
  - name: Retriever
    externalId: mlflow.retriever
    entityType: retriever
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?RETRIEVER"?$'
  - name: Guardrail
    externalId: mlflow.guardrail
    entityType: guardrail
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?GUARDRAIL"?$'
  - name: Evaluator
    externalId: mlflow.evaluator
    entityType: evaluator
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?EVALUATOR"?$'
  - name: Workflow
    externalId: mlflow.workflow
    entityType: custom
    type: workflow
    iconId: workflow
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?WORKFLOW"?$'
  - name: Chain
    externalId: mlflow.chain
    entityType: custom
    type: chain
    iconId: link
    matchingAttributeName: mlflow.spanType
    matchingPatternType: regex
    matchingPattern: '^"?CHAIN"?$'
