// The parts of the API's answers that the page uses. /api/v1/openapi.json describes them in full.

export interface Project {
  organization: string;
  project: string;
}

export interface Summary {
  id: string;
  merged_ids: string[];
  title: string | null;
  started: string;
  updated: string;
  user_id: string | null;
  anonymous_id: string | null;
  session_id: string | null;
  services: string[];
  agents: string[];
  models: string[];
  entities: string[];
  truncated?: boolean;
  totals: {
    turns: number;
    calls: number;
    errors: number;
    input_tokens: number | null;
    output_tokens: number | null;
    cost_usd: number | null;
    feedback: number;
    positive_feedback: number;
    negative_feedback: number;
  };
}

export interface Listing {
  conversations: Summary[];
  next_cursor: string | null;
  retention: string;
  evicted_until: string | null;
}

export interface Call {
  id: string;
  trace_id: string;
  span_id: string | null;
  duplicate_span_ids?: string[];
  conversation_id: string | null;
  response_id: string | null;
  provider: string | null;
  model: string | null;
  agent_name: string | null;
  duration_ms: number | null;
  input_tokens: number | null;
  output_tokens: number | null;
  cost_usd: number | null;
  error: boolean;
  error_type?: string;
  error_message?: string;
  resolved_by: "explicit" | "previous_response" | "history" | "new" | null;
  history_evidence?:
    "reply" | "edited_reply" | "tool_request" | "embedded_exchange" | "forwarded_reply" | "summary" | "retry";
  linked_to?: string;
}

export interface Feedback {
  id: string;
  kind: "feedback" | "event" | "evaluation";
  name: string;
  value: unknown;
  comment: string | null;
  properties: Record<string, unknown> | null;
  sentiment: "positive" | "negative" | null;
  message_id: string | null;
  response_record_id: string | null;
  span_id: string | null;
  label?: string;
  explanation?: string;
  evaluator?: string;
}

export interface ToolCall {
  type: "tool_call";
  id?: string;
  name: string;
  arguments?: unknown;
}

export interface ToolResult {
  type: "tool_call_response";
  id?: string;
  response: unknown;
}

export type Part =
  | { type: "text"; content: string }
  | { type: "reasoning"; content: string }
  | ToolCall
  | ToolResult
  | { type: "blob" | "uri" | "file"; modality: string; uri?: string; file_id?: string; bytes?: number };

export interface Message {
  role: "system" | "user" | "assistant" | "tool";
  parts: Part[];
  truncated?: boolean;
}

export interface Entry extends Message {
  id: string;
  time: string;
  trace_id: string;
  recovered?: boolean;
  calls?: Call[];
  feedback?: Feedback[];
  branches?: Branch[];
}

export interface Branch {
  kind: "regenerated" | "edited" | "side_call" | "examples";
  messages: Entry[];
}

export interface Conversation extends Summary {
  feedback: Feedback[];
  message_count: number;
  messages: Entry[];
  next_cursor?: string;
}

export interface Span {
  span_id: string;
  parent_span_id: string | null;
  name: string;
  kind: string | null;
  time: string;
  duration_ms: number | null;
  service: string | null;
  conversation_id: string | null;
  session_id: string | null;
  user_id: string | null;
  operation: string | null;
  error: boolean;
  error_type?: string;
  error_message?: string;
  agent_name?: string;
  workflow_name?: string;
  tool_name?: string;
  task_id?: string;
  entity?: { name: string; type: string };
  highlights?: Record<string, unknown>;
  links?: { trace_id: string; span_id: string }[];
}

export interface Trace {
  trace_id: string;
  spans: Span[];
  calls: Call[];
  feedback: Feedback[];
  truncated: boolean;
}

export interface Session {
  id: string;
  conversations: Summary[];
  traces: Trace[];
  next_cursor: string | null;
}

export interface CallMessages {
  input: Message[];
  output: Message[];
  whole_input: boolean;
  omitted: number;
}

export interface Page {
  title: string;
  content: Node;
  /** Runs once the content is in the document. */
  shown?: () => void;
}
