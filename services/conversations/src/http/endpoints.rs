//! The handlers of the API.

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router};
use schemars::JsonSchema;
use serde::Serialize;
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_store::StoreError;

use super::Api;
use super::access::Access;
use super::problem::Problem;
use super::query::{self, Arguments, Parameter};
use crate::ConversationReader;
use crate::names::ConversationRef;
use crate::storage::{Cursor, Paging};

pub(super) const PROJECTS: &str = "/api/v1/projects";
pub(super) const CONVERSATIONS: &str = "/api/v1/conversations";
pub(super) const CONVERSATION: &str = "/api/v1/conversations/{id}";
pub(super) const TRACE: &str = "/api/v1/traces/{trace_id}";
pub(super) const CALL: &str = "/api/v1/traces/{trace_id}/calls/{call_id}";
pub(super) const SESSION: &str = "/api/v1/sessions/{id}";
pub(super) const USER: &str = "/api/v1/users/{id}";

pub(super) fn routes() -> Router<Api> {
    Router::new()
        .route(PROJECTS, get(projects))
        .route(CONVERSATIONS, get(conversations))
        .route(CONVERSATION, get(conversation))
        .route(TRACE, get(trace))
        .route(CALL, get(call))
        .route(SESSION, get(session))
        .route(USER, delete(erase))
}

type Answer = Result<Response, Problem>;
type InPath<T> = Result<Path<T>, PathRejection>;

#[derive(Serialize, JsonSchema)]
pub(super) struct ProjectList {
    projects: Vec<Project>,
}

#[derive(Serialize, JsonSchema)]
struct Project {
    organization: String,
    project: String,
}

struct AuthorizedRequest {
    access: Access,
    tenant: Tenant,
    arguments: Arguments,
}

impl Api {
    fn authorize(&self, request: &Parts, parameters: &[Parameter]) -> Result<AuthorizedRequest, Problem> {
        let access = Access::of(request, &self.reader.storage.settings)?;
        let arguments = Arguments::read(&request.uri, parameters)?;
        let tenant = access.tenant(arguments.get("organization"), arguments.get("project"))?;
        Ok(AuthorizedRequest { access, tenant, arguments })
    }

    /// Runs `work` on a thread that may block. Nothing found is a 404 that names `what`.
    async fn answer<T: Serialize>(
        self,
        what: &'static str,
        work: impl FnOnce(&ConversationReader) -> Result<Option<T>, StoreError> + Send + 'static,
    ) -> Answer {
        let failed = || Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed inside Spanloom");
        let permit = self.reads.acquire_owned().await.map_err(|_| failed())?;
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            match work(&self.reader)? {
                Some(found) => Ok(Json(found).into_response()),
                None => Err(not_found(what, &self.reader)?),
            }
        });
        task.await.map_err(|_| failed())?
    }
}

fn not_found(what: &str, reader: &ConversationReader) -> Result<Problem, StoreError> {
    let reach = match reader.evicted_until()? {
        Some(time) => format!("to stay within the size budget, data is kept only back to {time}"),
        None => format!("data is kept for {} after its last activity", String::from(reader.storage.settings.retention)),
    };
    Ok(Problem::new(StatusCode::NOT_FOUND, format!("this project has no such {what}; {reach}")))
}

fn from_path<T>(path: InPath<T>) -> Result<T, Problem> {
    path.map(|Path(value)| value).map_err(|_| Problem::bad_request("the ID in the path is not UTF-8"))
}

fn bad_id(what: &str) -> Problem {
    Problem::bad_request(format!("a {what} ID has 32 hex digits, not all zero"))
}

fn paging(arguments: &Arguments) -> Result<Paging, Problem> {
    Ok(Paging { after: arguments.cursor::<Cursor>()?, limit: arguments.limit })
}

async fn projects(State(api): State<Api>, request: Parts) -> Answer {
    let AuthorizedRequest { access, tenant, .. } = api.authorize(&request, &[])?;
    let list = move |reader: &ConversationReader| {
        let tenants = if matches!(access, Access::Open) { reader.storage.projects()? } else { vec![tenant] };
        let projects = tenants.into_iter().map(|Tenant { organization, project }| Project { organization, project });
        Ok(Some(ProjectList { projects: projects.collect() }))
    };
    api.answer("project", list).await
}

async fn conversations(State(api): State<Api>, request: Parts) -> Answer {
    let AuthorizedRequest { tenant, arguments, .. } = api.authorize(&request, query::LIST)?;
    let paging = paging(&arguments)?;
    api.answer("list", move |reader| reader.list(&tenant, &arguments.filters(), paging).map(Some)).await
}

async fn conversation(State(api): State<Api>, id: InPath<String>, request: Parts) -> Answer {
    let AuthorizedRequest { tenant, arguments, .. } = api.authorize(&request, query::CONVERSATION)?;
    let conversation = ConversationRef { tenant, id: from_path(id)? };
    let skip = arguments.cursor()?.unwrap_or(0);
    api.answer("conversation", move |reader| reader.conversation(&conversation, skip, arguments.limit)).await
}

async fn trace(State(api): State<Api>, id: InPath<String>, request: Parts) -> Answer {
    let AuthorizedRequest { tenant, .. } = api.authorize(&request, query::SCOPE)?;
    let id = TraceId::from_hex(&from_path(id)?).ok_or_else(|| bad_id("trace"))?;
    api.answer("trace", move |reader| reader.trace(&tenant, id)).await
}

async fn call(State(api): State<Api>, ids: InPath<(String, String)>, request: Parts) -> Answer {
    let AuthorizedRequest { tenant, .. } = api.authorize(&request, query::SCOPE)?;
    let (trace, call) = from_path(ids)?;
    let trace = TraceId::from_hex(&trace).ok_or_else(|| bad_id("trace"))?;
    let call = Digest::from_hex(&call).ok_or_else(|| bad_id("call"))?;
    // It may wait for Kafka, and must not hold up the other requests meanwhile.
    let api = Api { reads: api.fetches.clone(), ..api };
    api.answer("call", move |reader| reader.call_messages(&tenant, trace, call)).await
}

async fn session(State(api): State<Api>, id: InPath<String>, request: Parts) -> Answer {
    let AuthorizedRequest { tenant, arguments, .. } = api.authorize(&request, query::SESSION)?;
    let id = from_path(id)?;
    let paging = paging(&arguments)?;
    api.answer("session", move |reader| reader.session(&tenant, &id, &paging)).await
}

async fn erase(State(api): State<Api>, id: InPath<String>, request: Parts) -> Answer {
    let AuthorizedRequest { access, tenant, .. } = api.authorize(&request, query::SCOPE)?;
    if matches!(access, Access::Key { may_erase: false, .. }) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "erasing needs a key that has `may_erase: true`"));
    }
    let person = from_path(id)?;
    api.answer("user", move |reader| reader.storage.erase(&tenant, &person).map(Some)).await
}
