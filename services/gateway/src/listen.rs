//! The two listeners: connections, TLS and a clean stop.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::admission::Connections;
use crate::intake::Intake;
use crate::session::Session;
use crate::{Destination, GatewaySettings, counters, grpc, http};

/// Connections that wait for a slot. Beyond this, a client repeats its handshake a second or more later.
const BACKLOG: u32 = 4_096;

pub struct Gateway {
    http: (TcpListener, Router),
    grpc: (TcpListener, Router),
    tls: Option<TlsAcceptor>,
    settings: GatewaySettings,
}

impl Gateway {
    /// `release_freed_memory` is called on the thread that has decoded a large request. What the allocator kept of
    /// that would otherwise come on top of the budget.
    pub async fn bind(
        settings: &GatewaySettings,
        destination: Arc<dyn Destination>,
        release_freed_memory: fn(),
    ) -> Result<Self, String> {
        let tls = settings
            .cert_file
            .as_deref()
            .zip(settings.key_file.as_deref())
            .map(|(cert, key)| acceptor(cert, key))
            .transpose()?;
        let bind = |address: SocketAddr, setting: &str| {
            listen(address).map_err(|error| format!("cannot listen on {address} (gateway.{setting}): {error}"))
        };
        let intake = Arc::new(Intake::new(settings, destination, release_freed_memory));
        counters::start_at_zero();
        Ok(Self {
            http: (
                bind(settings.http_addr, "http_addr")?,
                http::routes(&settings.cors_origins).with_state(intake.clone()),
            ),
            grpc: (bind(settings.grpc_addr, "grpc_addr")?, grpc::routes().with_state(intake)),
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
        let connections = Connections::new(self.settings.max_connections);
        // Each connection has a receiver, so the channel also tells when the last has ended.
        let stopping = watch::Sender::new(false);
        let accept = async {
            loop {
                let (accepted, router) = tokio::select! {
                    accepted = self.http.0.accept() => (accepted, &self.http.1),
                    accepted = self.grpc.0.accept() => (accepted, &self.grpc.1),
                };
                let Ok((stream, _)) = accepted else {
                    // Most likely there are no file descriptors left.
                    connections.close_one();
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let slot = connections.admit().await;
                let session = Session {
                    router: router.clone(),
                    connection: slot.connection.clone(),
                    stopping: stopping.subscribe(),
                };
                let serving = session.open(stream, self.tls.clone(), self.settings.timeout.0);
                tokio::spawn(async move { (serving.await, drop(slot)) });
            }
        };
        tokio::select! {
            () = accept => {}
            () = stop => {}
        }
        drop((self.http, self.grpc));
        stopping.send_replace(true);
        // What has not been answered by then was not acknowledged either, and will be sent again.
        let _ = timeout(self.settings.timeout.0, stopping.closed()).await;
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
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
