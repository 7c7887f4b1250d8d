//! The web page, which is built into the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: &[(&str, &str, &str)] = &[("/", "text/html; charset=utf-8", include_str!("../../page/index.html"))];

pub(super) fn routes() -> Router {
    let add = |router: Router, &(path, content_type, content): &(&'static str, &'static str, &'static str)| {
        router.route(path, get(([(CONTENT_TYPE, content_type)], content)))
    };
    FILES.iter().fold(Router::new(), add)
}
