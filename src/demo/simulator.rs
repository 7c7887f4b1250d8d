//! Simulates an app: keeps its chat history and its clock, and records the telemetry that it would send.

use serde_json::{Value, json};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};

use super::Delivery;
use super::dialect::{Call, Dialect, Message, NameAndAttributes};

const SERVER: u64 = 2;
const INTERNAL: u64 = 1;

#[derive(Clone, Copy)]
pub struct App {
    pub service: &'static str,
    pub dialect: Dialect,
    pub provider: &'static str,
    pub model: &'static str,
    pub instructions: &'static str,
}

/// Times are in milliseconds from the start of the scenario.
#[derive(Default)]
struct Request {
    spans: Vec<TimedSpan>,
    logs: Vec<Log>,
    feedback: Vec<Value>,
}

struct TimedSpan {
    span: SpanBuilder,
    start: u64,
    end: u64,
}

struct Log {
    name: String,
    time: u64,
    context: (TraceId, SpanId),
    body: Value,
    attributes: Value,
}

pub struct Simulator {
    app: App,
    random: fastrand::Rng,
    now: u64,
    requests: Vec<Request>,
    trace: TraceId,
    open_spans: Vec<SpanId>,
    /// The span and response ID of the latest reply.
    last_reply: Option<(SpanId, String)>,
    pub history: Vec<Message>,
    /// The attributes of each request's root span.
    pub identity: Value,
    /// The provider keeps the history, and each call names the response before it.
    pub chained: bool,
}

impl Simulator {
    pub fn new(app: App, random: fastrand::Rng) -> Self {
        Self {
            app,
            random,
            now: 0,
            requests: Vec::new(),
            trace: TraceId([0; 16]),
            open_spans: Vec::new(),
            last_reply: None,
            history: vec![Message::System(app.instructions.into())],
            identity: json!({}),
            chained: false,
        }
    }

    pub fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }

    pub fn id(&mut self, prefix: &str) -> String {
        format!("{prefix}-{}", self.random.u32(10_000..100_000))
    }

    fn unique_id(&mut self, prefix: &str) -> String {
        format!("{prefix}_{:016x}", self.random.u64(..))
    }

    fn current_request(&mut self) -> &mut Request {
        if self.requests.is_empty() {
            self.requests.push(Request::default());
        }
        let last = self.requests.len() - 1;
        &mut self.requests[last]
    }

    /// The user sends a message, and the app handles it in a trace of its own.
    pub fn turn(&mut self, message: &str, handle: impl FnOnce(&mut Self)) {
        self.history.push(Message::User(message.into()));
        self.now += self.random.u64(4_000..12_000);
        self.trace = TraceId(self.random.u128(1..).to_be_bytes());
        self.requests.push(Request::default());
        self.span(("POST /chat".into(), self.identity.clone()), None, handle);
    }

    /// The user takes back their last message with its reply.
    pub fn undo(&mut self) {
        let last_question = self.history.iter().rposition(|message| matches!(message, Message::User(_)));
        self.history.truncate(last_question.unwrap_or(1));
    }

    /// The latest turn's telemetry never arrives.
    pub fn lose_turn(&mut self) {
        self.requests.pop();
    }

    /// `failure` is an error's type and message.
    pub fn span(
        &mut self,
        (name, attributes): NameAndAttributes,
        failure: Option<(&str, &str)>,
        work: impl FnOnce(&mut Self),
    ) -> SpanId {
        let id = SpanId(self.random.u64(1..).to_be_bytes());
        let start = self.now;
        let mut span = SpanBuilder::new(self.trace, id, &name).attributes(&attributes);
        span = match self.open_spans.last() {
            Some(&parent) => span.parent(parent).kind(INTERNAL),
            None => span.kind(SERVER),
        };
        if let Some((error_type, message)) = failure {
            span = span.attributes(&json!({"error.type": error_type})).failed(message);
        }
        self.open_spans.push(id);
        self.take_time(3..20);
        work(self);
        self.take_time(2..10);
        self.open_spans.pop();
        let end = self.now;
        self.current_request().spans.push(TimedSpan { span, start, end });
        id
    }

    pub fn take_time(&mut self, millis: std::ops::Range<u64>) {
        self.now += self.random.u64(millis);
    }

    pub fn workflow(&mut self, name: &str, work: impl FnOnce(&mut Self)) {
        let attributes = json!({"gen_ai.operation.name": "invoke_workflow", "gen_ai.workflow.name": name});
        self.span((format!("invoke_workflow {name}"), attributes), None, work);
    }

    pub fn agent(&mut self, name: &str, work: impl FnOnce(&mut Self)) {
        self.span(self.app.dialect.agent(name), None, work);
    }

    /// An agent with a prompt of its own, outside the chat's history.
    pub fn helper(&mut self, name: &str, instructions: &str, task: &str, work: impl FnOnce(&mut Self)) {
        let own = vec![Message::System(instructions.into()), Message::User(task.into())];
        let history = std::mem::replace(&mut self.history, own);
        let last_reply = self.last_reply.take();
        self.agent(name, work);
        self.history = history;
        self.last_reply = last_reply;
    }

    pub fn search(&mut self, index: &str) {
        let embedding = json!({
            "gen_ai.operation.name": "embeddings", "gen_ai.provider.name": "openai",
            "gen_ai.request.model": "text-embedding-3-small", "gen_ai.usage.input_tokens": self.random.u32(8..30),
        });
        let retrieval = json!({"gen_ai.operation.name": "retrieval", "gen_ai.data_source.id": index});
        self.span((format!("retrieval {index}"), retrieval), None, |simulator| {
            simulator.span(("embeddings text-embedding-3-small".into(), embedding), None, |simulator| {
                simulator.take_time(60..160)
            });
            simulator.take_time(80..240);
        });
    }

    fn call_model(&mut self, outcome: Result<Message, (&str, &str)>) {
        let App { dialect, provider, model, .. } = self.app;
        let response_id = self.unique_id("chatcmpl");
        let previous = self.last_reply.as_ref().filter(|_| self.chained).map(|(_, id)| id.clone());
        let unsent = self.history.len() - 1;
        let input = &self.history[if previous.is_some() { unsent } else { 0 }..];
        let call = Call { provider, model, response_id: &response_id, input, output: outcome.as_ref().ok() };
        let (name, mut attributes) = dialect.call(&call);
        attributes["gen_ai.request.previous_response.id"] = previous.into();
        let events = if dialect == Dialect::OpenTelemetryEvents { call.events() } else { Vec::new() };
        let duration = if matches!(outcome, Ok(Message::Assistant(_))) { 700..2_200 } else { 250..700 };
        let span =
            self.span((name, attributes), outcome.as_ref().err().copied(), |simulator| simulator.take_time(duration));
        let first = self.now.saturating_sub(events.len() as u64);
        for (time, (name, body)) in (first..).zip(events) {
            let log =
                Log { name, time, context: (self.trace, span), body, attributes: json!({"gen_ai.system": provider}) };
            self.current_request().logs.push(log);
        }
        if let Ok(reply) = outcome {
            self.history.push(reply);
            self.last_reply = Some((span, response_id));
        }
    }

    pub fn reply(&mut self, text: &str) {
        self.call_model(Ok(Message::Assistant(text.into())));
    }

    pub fn fail(&mut self, error_type: &str, message: &str) {
        self.call_model(Err((error_type, message)));
        self.take_time(400..900);
    }

    /// The model asks for a tool, and `run` runs it. A result with an `error` is a failure.
    pub fn tool_with(&mut self, name: &'static str, arguments: Value, result: Value, run: impl FnOnce(&mut Self)) {
        let id = self.unique_id("call");
        self.call_model(Ok(Message::ToolCall { id: id.clone(), name, arguments }));
        self.span(self.app.dialect.tool(name), result["error"].as_str().map(|message| ("ToolError", message)), run);
        self.history.push(Message::ToolResult { id, name, result });
    }

    pub fn tool(&mut self, name: &'static str, arguments: Value, result: Value) {
        self.tool_with(name, arguments, result, |simulator| simulator.take_time(80..600));
    }

    /// The user rates the latest reply.
    pub fn rate(&mut self, name: &str, comment: Option<&str>) {
        let response_id = self.last_reply.as_ref().map(|(_, id)| id.clone());
        let feedback =
            json!({"id": self.unique_id("fb"), "name": name, "comment": comment, "response_id": response_id});
        self.current_request().feedback.push(feedback);
    }

    /// A judge scores the latest reply.
    pub fn evaluate(&mut self, criterion: &str, score: f64, explanation: &str) {
        let Some((span, _)) = self.last_reply else { return };
        let attributes = json!({
            "gen_ai.evaluation.name": criterion, "gen_ai.evaluation.score.value": score,
            "gen_ai.evaluation.score.label": if score >= 0.5 { "pass" } else { "fail" },
            "gen_ai.evaluation.explanation": explanation, "gen_ai.evaluation.evaluator": "model-judge",
        });
        let name = "gen_ai.evaluation.result".into();
        let time = self.now;
        let context = (self.trace, span);
        self.current_request().logs.push(Log { name, time, context, body: Value::Null, attributes });
    }

    pub fn finish(self, end: Nanos) -> Vec<Delivery> {
        let at = |time: u64| Nanos(end.0.saturating_sub((self.now - time) * 1_000_000));
        let resource = json!({"service.name": self.app.service, "deployment.environment.name": "demo"});
        let export = |path, items: Vec<Vec<u8>>| {
            let body = export_request(&resource, self.app.dialect.scope(), &items);
            (!items.is_empty()).then_some(Delivery { path, content_type: "application/x-protobuf", body })
        };
        let mut deliveries = Vec::new();
        for Request { spans, logs, feedback } in self.requests {
            let ended = at(spans.last().map_or(self.now, |last| last.end));
            let spans = spans.into_iter().map(|TimedSpan { span, start, end }| span.times(at(start), at(end)).build());
            let logs = logs.into_iter().map(|Log { name, time, context: (trace, span), body, attributes }| {
                LogBuilder::new(&name, at(time))
                    .context(Some(trace), Some(span))
                    .body(&body)
                    .attributes(&attributes)
                    .build()
            });
            deliveries.extend(export("/v1/logs", logs.collect()));
            deliveries.extend(export("/v1/traces", spans.collect()));
            for mut signal in feedback {
                signal["time"] = json!(ended);
                let body = signal.to_string().into_bytes();
                deliveries.push(Delivery { path: "/v1/feedback", content_type: "application/json", body });
            }
        }
        deliveries
    }
}
