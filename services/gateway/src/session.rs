//! One connection, from its first byte to its close, with buffers small enough that all connections fit in memory.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::http::{Request, StatusCode, header};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::admission::Connection;
use crate::counters::{Route, count};

/// How long an HTTP/1 connection may be silent between two requests, and an HTTP/2 one before it is pinged.
const IDLE: Duration = Duration::from_secs(60);
/// Also the limit on a request's headers.
const HTTP1_BUFFER_BYTES: usize = 32 << 10;
/// More than the Collector's ten senders. Each stream can keep an answer in memory that its client does not read.
const HTTP2_STREAMS: u32 = 16;
/// What a request that waits for room can have unread. It allows 5 MiB a second at a round trip of 50 ms.
const HTTP2_STREAM_WINDOW: u32 = 256 << 10;
/// A preflight's list of headers is sent back, and stays in memory if the client does not read it.
const MAX_PREFLIGHT_HEADERS_BYTES: usize = 1 << 10;
/// How long a connection that has to close gets to finish its requests, and then to write their answers.
const LAST_REQUESTS: Duration = Duration::from_secs(2);
const LAST_WRITE: Duration = Duration::from_millis(500);

pub(crate) struct Session {
    pub router: Router,
    pub connection: Connection,
    pub stopping: watch::Receiver<bool>,
}

impl Session {
    pub async fn open(self, stream: TcpStream, tls: Option<TlsAcceptor>, max_wait: Duration) -> Option<()> {
        stream.set_nodelay(true).ok()?;
        self.before_requests(max_wait, stream.readable()).await?.ok()?;
        // Boxed, so that a silent connection does not take the memory of either.
        match tls {
            Some(tls) => {
                let stream = self.before_requests(max_wait, Box::pin(tls.accept(stream))).await?.ok()?;
                Box::pin(self.serve(stream)).await;
            }
            None => Box::pin(self.serve(stream)).await,
        }
        Some(())
    }

    async fn before_requests<T>(&self, max_wait: Duration, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = timeout(max_wait, step) => done.ok(),
            () = self.connection.asked_to_close() => None,
        }
    }

    async fn serve(mut self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let router = TowerToHyperService::new(self.router);
        let connection = self.connection.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS);
            if asked.is_some_and(|list| list.len() > MAX_PREFLIGHT_HEADERS_BYTES) {
                request.headers_mut().remove(header::ACCESS_CONTROL_REQUEST_HEADERS);
            }
            request.extensions_mut().insert(connection.clone());
            router.call(request)
        });
        let mut serving = pin!(builder().serve_connection(TokioIo::new(stream), service).into_owned());
        let is_evicted = tokio::select! {
            ended = &mut serving => return ended.unwrap_or_else(|error| count_oversize_headers(&*error)),
            () = self.connection.asked_to_close() => true,
            _ = self.stopping.wait_for(|is_stopping| *is_stopping) => false,
        };
        serving.as_mut().graceful_shutdown();
        // A graceful close waits for the peer, and the connection that needs this slot cannot.
        let cut_off = async {
            if !self.connection.is_idle() {
                let _ = timeout(LAST_REQUESTS, self.connection.idle()).await;
                sleep(LAST_WRITE).await;
            }
        };
        tokio::select! {
            biased;
            _ = serving => {}
            () = cut_off, if is_evicted => {}
        }
    }
}

fn builder() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(HTTP1_BUFFER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE)
        .max_concurrent_streams(HTTP2_STREAMS)
        .initial_stream_window_size(HTTP2_STREAM_WINDOW)
        // With any less, streams that wait for room could use up the window of the one that they wait for.
        .initial_connection_window_size(HTTP2_STREAMS * HTTP2_STREAM_WINDOW);
    builder
}

/// hyper answers these by itself, before any route is known.
fn count_oversize_headers(error: &(dyn std::error::Error + 'static)) {
    if error.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_parse_too_large) {
        count(Route::Misdirected, StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
    }
}
