//! One tool call that an app, its MCP client and the MCP server each describe.

use serde_json::{Value, json};
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::build::{SpanBuilder, export_request};

use crate::rig::Rig;

const SERVER: u64 = 2;
const CLIENT: u64 = 3;

/// Each span is the child of the one with the number before its own.
fn span(number: u8, name: &str, attributes: Value) -> SpanBuilder {
    let span = SpanBuilder::new(TraceId([7; 16]), SpanId([number; 8]), name).attributes(&attributes);
    if number == 1 { span } else { span.parent(SpanId([number - 1; 8])) }
}

fn tool(number: u8, name: &str) -> SpanBuilder {
    span(
        number,
        &format!("execute_tool {name}"),
        json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": name}),
    )
}

fn request(service: &str, scope: &str, spans: impl IntoIterator<Item = SpanBuilder>) -> Vec<u8> {
    export_request(
        &json!({"service.name": service}),
        scope,
        &spans.into_iter().map(SpanBuilder::build).collect::<Vec<_>>(),
    )
}

fn counted(rig: &Rig) -> Vec<Value> {
    let tools = rig.records("span").into_iter().filter(|span| span["operation"] == "execute_tool");
    tools.filter(|span| span["duplicate_tool_call"].is_null()).map(|span| span["tool_name"].clone()).collect()
}

#[test]
fn an_mcp_call_counts_once_in_whatever_order_its_spans_leave() {
    let client = span(2, "MCP send tools/call forecast", json!({"mcp.method.name": "tools/call"})).kind(CLIENT);
    let app =
        [request("app", "agents", [tool(1, "mcp__weather__forecast")]), request("app", "mcp-python-sdk", [client])];
    let app = app.concat();
    let server = request("weather", "mcp-python-sdk", [tool(3, "forecast").kind(SERVER)]);

    let mut together = Rig::new();
    together.send(&server);
    together.pass(&app);
    assert_eq!(counted(&together), ["mcp__weather__forecast"]);
    for (first, second, name) in [(&app, &server, "mcp__weather__forecast"), (&server, &app, "forecast")] {
        let mut rig = Rig::new();
        rig.pass(first);
        rig.pass(second);
        assert_eq!((rig.records("span").len(), counted(&rig)), (3, vec![json!(name)]));
    }
}

#[test]
fn a_tool_that_calls_another_or_itself_makes_a_further_call() {
    let agent = span(2, "invoke_agent helper", json!({"gen_ai.operation.name": "invoke_agent"}));
    let id = |id: &str| json!({"gen_ai.tool.call.id": id});
    let cases = [
        vec![tool(1, "plan_trip"), tool(2, "forecast").kind(CLIENT)],
        vec![tool(1, "research"), tool(2, "search").kind(CLIENT)],
        vec![tool(1, "search"), tool(2, "web_search").kind(CLIENT)],
        vec![tool(1, "search"), tool(2, "search")],
        vec![tool(1, "search").attributes(&id("c1")), tool(2, "search").kind(CLIENT).attributes(&id("c2"))],
        vec![tool(1, "search"), tool(2, "search").kind(CLIENT), tool(3, "search").kind(CLIENT).parent(SpanId([1; 8]))],
        vec![tool(1, "search"), agent, tool(3, "search").kind(CLIENT)],
    ];
    for spans in cases {
        let mut rig = Rig::new();
        rig.pass(&request("app", "agents", spans));
        assert_eq!(counted(&rig).len(), 2, "{:?}", rig.records("span"));
    }
}
