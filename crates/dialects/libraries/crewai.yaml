name: crewai
description: CrewAI's own spans, and its prompts under any instrumentation
recognise:
  attributes: [crewai.event_name, crewai.execution_uuid]
# Its gen_ai.agent.name is a hash, so this dialect comes before the conventions.
facts:
  user: {attribute: crewai.principal.id, when: {equals: {crewai.principal.type: user}}, fallback: true}
  agent_name: crewai.agent.role
  workflow: {attribute: crewai.crew.name, when: {operation: invoke_workflow}, fallback: true}
templates:
  questions:
    # A crew's task was written by its author, and is shown as the model got it.
    - "Current Task: *\n\nThis is the expected criteria for your final answer:*"
    - "Current Task: (*)\n\nProvide your complete response:"
    - "Current Task: (*)\n\nBegin! This is VERY important to you*"
    - "Current Task: (*)"
  fillers: "Analyze the tool result. If requirements are met, provide the Final Answer.*"
  side_calls:
    - "You extract discrete, reusable memory statements*"
    - "You analyze a query for searching memory.*"
    - "You analyze content to be stored in a hierarchical memory system.*"
    - "You are comparing new content against existing memories*"
    - "You are a strategic planning assistant. Create concrete, executable plans*"
    - "You are a Planning Agent observing execution progress.*"
    - "You are a precise assistant that creates structured summaries of agent conversations.*"
    - "You are Task Execution Planner.*"
    - "Your goal is to rewrite the user query so that it is optimized for retrieval*"
hooks: crewai_task_id
