name: microsoft
description: Semantic Kernel and Microsoft Agent Framework, and the prompts that they share with AutoGen
recognise:
  scopes: ["agent_framework*", "Microsoft.SemanticKernel*", "semantic_kernel*", "*Microsoft.Agents.AI", "*Microsoft.Extensions.AI"]
operation:
  attributes: gen_ai.operation.name
  values:
    chat.completions: chat
    chat.streaming_completions: chat
    text.completions: text_completion
    text.streaming_completions: text_completion
    text_completions: text_completion
facts:
  # With the Responses API, what it calls the conversation is the response before.
  previous_response_id: {attribute: gen_ai.conversation.id, when: {equals: {gen_ai.conversation.id: "resp_*"}}}
  input_tokens: gen_ai.response.prompt_tokens
  output_tokens: gen_ai.response.completion_tokens
  finish_reason: gen_ai.response.finish_reason
templates:
  side_calls:
    - "You are in a role play game. The following roles are available:*"
    - "Below I will present you a request.*pre-survey*"
    - "Provide a concise and complete summarization of the entire dialog that does not exceed*"
