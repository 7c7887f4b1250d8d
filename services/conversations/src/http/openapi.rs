//! The OpenAPI description, made from the types that the API serves.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::endpoints::{self, ProjectList};
use super::problem::Problem;
use super::query::{self, Parameter, Values};
use crate::reader::{CallMessages, Document, Listing, Session, Trace};
use crate::storage::Erasure;

pub(super) fn description() -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let generator = settings.with(|settings| settings.definitions_path = "/components/schemas".into()).into_generator();
    let mut api = Description { generator, paths: Map::new() };
    api.add::<ProjectList>("get", endpoints::PROJECTS, "listProjects", "The projects that the caller may read.", &[]);
    api.add::<Listing>(
        "get",
        endpoints::CONVERSATIONS,
        "listConversations",
        "Those that pass every filter.",
        query::LIST,
    );
    let about = "A conversation with its transcript. A merged ID leads to the conversation that it became.";
    api.add::<Document>("get", endpoints::CONVERSATION, "getConversation", about, query::CONVERSATION);
    api.add::<Trace>("get", endpoints::TRACE, "getTrace", "A trace's spans, model calls and feedback.", query::SCOPE);
    api.add::<CallMessages>("get", endpoints::CALL, "getCall", "What a model was sent and answered.", query::SCOPE);
    api.add::<Session>(
        "get",
        endpoints::SESSION,
        "getSession",
        "A session's conversations and traces.",
        query::SESSION,
    );
    let about = "Erases the conversations, traces and feedback of a user ID or an anonymous ID.";
    api.add::<Erasure>("delete", endpoints::USER, "eraseUser", about, query::SCOPE);
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Spanloom conversations", "version": "1"},
        "security": [{"readKey": []}, {}],
        "paths": api.paths,
        "components": {
            "securitySchemes": {"readKey": {"type": "http", "scheme": "bearer"}},
            "schemas": api.generator.take_definitions(true),
        },
    })
}

struct Description {
    generator: SchemaGenerator,
    paths: Map<String, Value>,
}

impl Description {
    fn add<Answer: JsonSchema>(&mut self, method: &str, path: &str, id: &str, about: &str, query: &[Parameter]) {
        let in_path = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let in_path =
            in_path.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
        let parameters: Vec<Value> = in_path.chain(query.iter().map(parameter)).collect();
        let refusal = "400: a wrong parameter. 401: no read key. 403: not allowed. 404: not found. 503: Redis is away.";
        let responses = json!({"200": self.response::<Answer>("Done."), "default": self.response::<Problem>(refusal)});
        let operation = json!({"operationId": id, "summary": about, "parameters": parameters, "responses": responses});
        self.paths.insert(path.to_owned(), json!({method: operation}));
    }

    fn response<Body: JsonSchema>(&mut self, about: &str) -> Value {
        json!({"description": about, "content": {"application/json": {"schema": self.generator.subschema_for::<Body>()}}})
    }
}

fn parameter(parameter: &Parameter) -> Value {
    let schema = match parameter.values {
        Values::Text => json!({"type": "string"}),
        // An object in a query stands for one parameter for each of its members.
        Values::TextByName => {
            let pattern = format!("^{}.", parameter.name.trim_end_matches("NAME").replace('.', "\\."));
            json!({"type": "object", "propertyNames": {"pattern": pattern}, "additionalProperties": {"type": "string"}})
        }
        Values::OneOf(allowed) => json!({"type": "string", "enum": allowed}),
        Values::Count { default, max } => json!({"type": "integer", "minimum": 1, "maximum": max, "default": default}),
    };
    json!({"name": parameter.name, "in": "query", "description": parameter.about, "schema": schema})
}
