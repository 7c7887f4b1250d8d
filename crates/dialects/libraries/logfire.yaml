name: logfire
description: Logfire's own instrumentation of the OpenAI and Anthropic clients
recognise:
  scopes: ["logfire.openai*", "logfire.anthropic*"]
  any_key: true
facts:
  provider_usage: gen_ai.usage.raw
messages:
  input: request_data
  output: response_data
  event_list: {attribute: events, fallback: true}
rules:
  # A streamed call is a span that ends when the stream opens, and then a record with the reply and its tokens.
  - when:
      scope: "logfire.*"
      span_name: "* with *"
      any:
        - operation: [chat, text_completion, generate_content, embeddings]
        - span_name: ["*Completion with *", "Responses API with *", "Message with *", "Embedding Creation with *"]
      not:
        - knows: [input_tokens, response_id]
        - has: [response_data, gen_ai.output.messages]
        # The levels of an error.
        - equals: {logfire.level_num: [17, 18, 19, 20, 21, 22, 23, 24]}
    operation: other
  # Old versions have no GenAI attributes, and tell the operation only in the span's name.
  - when:
      operation: none
      span_name: ["Chat Completion with *", "Responses API with *", "Message with *", "streaming response from *"]
    operation: chat
  - when: {operation: none, span_name: "Completion with *"}
    operation: text_completion
  - when: {operation: none, span_name: "Embedding Creation with *"}
    operation: embeddings
  - {provider_client: true}
content: [logfire.msg, logfire.logging_args, raw_input, response]
