name: common
description: Keys that any span may have, and that are no sign of AI activity
recognise:
  every_span: true
facts:
  user: [user.id, enduser.id]
  anonymous: [enduser.pseudo.id, user.hash]
  session: session.id
  conversation: gen_ai.conversation.id
  task: app.task.id
  task_type: app.task.type
  task_outcome: app.task.outcome
  workflow_version: app.workflow.version
  metadata: metadata
  # Pydantic AI and Logfire write it.
  cost_usd: operation.cost
metadata:
  names:
    user: [user_id, userId]
    anonymous: [anonymous_id, anonymousId]
    conversation: [conversation_id, conversationId, thread_id, threadId, chat_id, chatId]
    thread_session: [session_id, sessionId]
    previous_response_id: [previous_response_id, previousResponseId]
providers:
  openai: [openai, text-completion-openai]
  anthropic: anthropic
  azure.ai.inference: [azure.ai.inference, az.ai.inference, azure_ai]
  azure.ai.openai: [azure, az.ai.openai, azure_openai, azure-openai]
  aws.bedrock: [aws, aws_bedrock, bedrock, bedrock_converse, amazon-bedrock, amazon_bedrock]
  gcp.vertex_ai: [vertex_ai, vertexai, vertex, google.vertex, google-vertex, google_vertexai]
  gcp.gemini: [gemini, google.generative-ai, google-gla, google_genai]
  gcp.gen_ai: google
  mistral_ai: [mistral, mistralai]
  x_ai: xai
  ibm.watsonx.ai: watsonx
content_by_last_word: ["llm.*", "mcp.*", "tool.*", "agent.*", "crewai.*", "db.vector.*"]
not_content: metadata
