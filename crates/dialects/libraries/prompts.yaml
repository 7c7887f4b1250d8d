name: prompts
description: The prompts of frameworks that have no spans of their own, or whose spans are in another dialect
templates:
  questions:
    # smolagents, and the task that it gives a managed agent.
    - "New task:\n(*)"
    - "You're a helpful agent named '*\n---\nTask:\n(*)\n---\nYou're helping your manager*"
    # LlamaIndex.
    - "Context information is below.\n*, answer the query.\nQuery: (*)\nAnswer:"
    - "Context information from multiple sources is below.\n*, answer the query.\nQuery: (*)\nAnswer:"
    - "The original query is as follows: (*)\nWe have provided an existing answer:*"
    - "You are an expert Q&A system that strictly operates in two modes*\nQuery: (*)\nOriginal Answer:*"
    # LangChain's ReAct agent and its chain for questions on documents.
    - "Answer the following questions as best you can.*Begin!\n\nQuestion: (*)\nThought:*"
    - "Use the following pieces of context to answer the question at the end.*\n\nQuestion: (*)\nHelpful Answer:"
  fillers:
    # smolagents.
    - "Here are the facts I know and the plan of action that I will follow to solve the task:*"
    - "Now proceed and carry out this plan."
    - "Based on the above, please provide an answer to the following user task:*"
    # Pydantic AI.
    - "Your previous response failed the application's validation (this is automated feedback*"
  side_calls:
    # smolagents.
    - "You are a world expert at analyzing a situation*"
    # LangChain.
    - "Progressively summarize the lines of conversation provided*"
    - "Given the following conversation and a follow up question, rephrase*"
    # LlamaIndex.
    - "Given a conversation (between Human and Assistant) and a follow up message*"
    - "Given the following conversation between a user and an AI assistant and a follow up question*"
    - "You are a precise fact extraction system*"
    - "You are a precise fact condensing system*"
    - "The following is a conversation between the user and assistant. Write a concise summary*"
    # OpenCode.
    - "You are a title generator.*"
  answer_tools:
    # smolagents and BeeAI.
    final_answer: [answer, response]
    # Pydantic AI.
    final_result: response
    "final_result_*": response
    # any-agent, on the ADK.
    final_output: answer
