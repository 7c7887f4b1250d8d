//! The web page, which is built into the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! files {
    ($($name:literal),+) => { &[$((concat!("/", $name), include_str!(concat!("../../page/", $name)))),+] };
}

/// Paths and contents.
type Files = &'static [(&'static str, &'static str)];

const BY_CONTENT_TYPE: [(&str, Files); 4] = [
    ("text/html; charset=utf-8", &[("/", include_str!("../../page/index.html"))]),
    ("image/svg+xml", files!("logo.svg")),
    ("text/css; charset=utf-8", files!("base.css", "chat.css", "list.css", "trace.css")),
    (
        "text/javascript; charset=utf-8",
        files!(
            "api.js",
            "app.js",
            "chat.js",
            "details.js",
            "dom.js",
            "format.js",
            "icons.js",
            "list.js",
            "message.js",
            "route.js",
            "states.js",
            "trace.js",
            "transcript.js",
            "waterfall.js"
        ),
    ),
];

pub(super) fn routes() -> Router {
    let mut router = Router::new();
    for (content_type, files) in BY_CONTENT_TYPE {
        for &(path, content) in files {
            router = router.route(path, get(([(CONTENT_TYPE, content_type)], content)));
        }
    }
    router
}
