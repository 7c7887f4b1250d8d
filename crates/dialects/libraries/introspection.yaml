name: introspection
description: The Introspection SDKs
recognise:
  scopes: "introspection*"
  values: {gen_ai.conversation.id: "intro_conv_*"}
  any_key: true
# It writes the dotted keys. The others are its baggage, which other span processors copy as it is.
facts:
  cost_usd: introspection.llm.cost_usd
  user: [identity.user.id, identity.user_id]
  anonymous: [identity.anonymous.id, identity.anonymous_id]
rules:
  # Its span processor exports only spans with GenAI attributes.
  - when:
      any:
        - {scope: "introspection*"}
        - {has: [identity.user.id, identity.anonymous.id], not: {operation: none}}
        - {equals: {gen_ai.conversation.id: "intro_conv_*"}}
    parents_may_be_dropped: true
