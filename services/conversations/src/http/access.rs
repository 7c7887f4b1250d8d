//! Who may read which project.

use std::net::IpAddr;

use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use spanloom_config::keys::KeyHash;
use spanloom_model::Tenant;

use super::problem::Problem;
use crate::ConversationsSettings;

pub(super) enum Access {
    /// No keys are set.
    Open,
    Key {
        tenant: Tenant,
        may_erase: bool,
    },
}

impl Access {
    pub fn of(request: &Parts, settings: &ConversationsSettings) -> Result<Self, Problem> {
        if settings.keys.is_empty() {
            if settings.allow_unauthenticated || is_addressed_directly(request) {
                return Ok(Self::Open);
            }
            let advice = "with no read keys, the API answers only at localhost or an IP address; \
                          add conversations.keys, or set conversations.allow_unauthenticated";
            return Err(Problem::new(StatusCode::FORBIDDEN, advice));
        }
        let refusal = |reason| Problem::new(StatusCode::UNAUTHORIZED, reason);
        let hash =
            request.headers.get(header::AUTHORIZATION).and_then(|value| KeyHash::of_bearer(value.to_str().ok()?));
        let hash = hash.ok_or_else(|| refusal("send a read key, as `Authorization: Bearer KEY`"))?;
        let key = settings.keys.iter().find(|key| key.hash == hash).ok_or_else(|| refusal("this is not a read key"))?;
        Ok(Self::Key { tenant: Tenant::new(&key.organization, &key.project), may_erase: key.may_erase })
    }

    pub fn tenant(&self, organization: Option<&str>, project: Option<&str>) -> Result<Tenant, Problem> {
        let own = match self {
            Self::Open => &Tenant::default(),
            Self::Key { tenant, .. } => tenant,
        };
        let asked = Tenant::new(organization.unwrap_or(&own.organization), project.unwrap_or(&own.project));
        if matches!(self, Self::Key { .. }) && asked != *own {
            return Err(Problem::new(StatusCode::FORBIDDEN, "this key is for another project"));
        }
        Ok(asked)
    }
}

/// Guards against DNS rebinding: a web site can point its own name at loopback, and its scripts could then read the
/// API.
fn is_addressed_directly(request: &Parts) -> bool {
    let authority = match request.headers.get(header::HOST) {
        Some(host) => Authority::try_from(host.as_bytes()).ok(),
        None if request.uri.authority().is_none() => return true,
        None => request.uri.authority().cloned(),
    };
    authority.is_some_and(|authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
