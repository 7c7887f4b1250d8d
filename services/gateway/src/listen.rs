//! The two listeners: connections, TLS and a clean stop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::intake::Intake;
use crate::{Destination, GatewaySettings, grpc, http};

/// How long a connection may be silent before its first request, or between two.
const IDLE: Duration = Duration::from_secs(60);
const ROUTES: [&str; 5] = ["traces", "logs", "feedback", "grpc_traces", "grpc_logs"];

pub struct Gateway {
    http: (TcpListener, Router),
    grpc: (TcpListener, Router),
    tls: Option<TlsAcceptor>,
    settings: GatewaySettings,
}

impl Gateway {
    pub async fn bind(settings: &GatewaySettings, destination: Arc<dyn Destination>) -> Result<Self, String> {
        let tls = settings
            .cert_file
            .as_deref()
            .zip(settings.key_file.as_deref())
            .map(|(cert, key)| acceptor(cert, key))
            .transpose()?;
        let bind = async |address: SocketAddr, setting: &str| {
            TcpListener::bind(address)
                .await
                .map_err(|error| format!("cannot listen on {address} (gateway.{setting}): {error}"))
        };
        let intake = Arc::new(Intake::new(settings, destination));
        // Counters start at zero, so that a rate sees their first step.
        for (route, status) in
            ROUTES.into_iter().flat_map(|route| [(route, StatusCode::OK), (route, StatusCode::SERVICE_UNAVAILABLE)])
        {
            metrics::counter!("spanloom_gateway_requests_total", "route" => route, "status" => status.as_u16().to_string()).increment(0);
        }
        Ok(Self {
            http: (
                bind(settings.http_addr, "http_addr").await?,
                http::routes(&settings.cors_origins).with_state(intake.clone()),
            ),
            grpc: (bind(settings.grpc_addr, "grpc_addr").await?, grpc::routes().with_state(intake)),
            tls,
            settings: settings.clone(),
        })
    }

    /// The addresses of HTTP and of gRPC.
    pub fn addresses(&self) -> (SocketAddr, SocketAddr) {
        (
            self.http.0.local_addr().unwrap_or(self.settings.http_addr),
            self.grpc.0.local_addr().unwrap_or(self.settings.grpc_addr),
        )
    }

    /// After `stop`, it answers the requests that it has begun.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let (places, connections) = (Arc::new(Semaphore::new(self.settings.max_connections)), GracefulShutdown::new());
        let accept = async {
            while let Ok(place) = places.clone().acquire_owned().await {
                let (accepted, router) = tokio::select! {
                    accepted = self.http.0.accept() => (accepted, &self.http.1),
                    accepted = self.grpc.0.accept() => (accepted, &self.grpc.1),
                };
                let Ok((stream, _)) = accepted else {
                    // Most likely there are no file descriptors left.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let connection =
                    open(stream, self.tls.clone(), self.settings.timeout.0, router.clone(), connections.watcher());
                tokio::spawn(async move { (connection.await, drop(place)) });
            }
        };
        tokio::select! {
            () = accept => {}
            () = stop => {}
        }
        drop((self.http, self.grpc));
        // What has not been answered by then was not acknowledged either, and will be sent again.
        let _ = timeout(self.settings.timeout.0, connections.shutdown()).await;
    }
}

async fn open(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    patience: Duration,
    router: Router,
    watcher: Watcher,
) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    timeout(patience, stream.readable()).await.ok()?.ok()?;
    match tls {
        Some(tls) => converse(timeout(patience, tls.accept(stream)).await.ok()?.ok()?, router, watcher).await,
        None => converse(stream, router, watcher).await,
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    watcher: Watcher,
) -> Option<()> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(128 << 10);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(IDLE).max_concurrent_streams(128);
    watcher
        .watch(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).into_owned())
        .await
        .ok()
}

fn acceptor(cert_file: &Path, key_file: &Path) -> Result<TlsAcceptor, String> {
    let chain = CertificateDer::pem_file_iter(cert_file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.map_err(|error| format!("gateway.cert_file {}: {error}", cert_file.display()))?;
    let key = PrivateKeyDer::from_pem_file(key_file)
        .map_err(|_| format!("gateway.key_file {}: cannot read a PEM key there", key_file.display()))?;
    #[expect(deprecated, reason = "ring lacks post-quantum ciphers, but spares the build a second libcrypto")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config.map_err(|error| format!("gateway.cert_file and gateway.key_file: {error}"))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
