//! Accepts connections, with or without TLS, and speaks HTTP/1.1 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslAcceptor, SslMethod, SslVersion};
use openssl::x509::X509;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_openssl::SslStream;

use super::{Options, Shim, Shutdown, exchange, read_file};

/// How long to wait for the next request's headers. Proxies keep an idle connection for a minute, and should be
/// the side that closes it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 96 * 1024;

/// The two ends of a connection.
#[derive(Clone, Copy)]
pub struct Peers {
    pub client: IpAddr,
    pub own: IpAddr,
    pub scheme: &'static str,
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<SslAcceptor>,
    permits: Arc<Semaphore>,
}

impl Listener {
    pub async fn bind(options: &Options) -> Result<Self> {
        let mut tls = None;
        if let (Some(chain), Some(key)) = (&options.tls_cert, &options.tls_key) {
            let acceptor = acceptor(&read_file(chain)?, &read_file(key)?);
            tls = Some(
                acceptor.context("--tls-cert must be PEM, and --tls-key PKCS #8 PEM without a password")?,
            );
        }
        let socket = TcpListener::bind(options.listen).await;
        let socket = socket.with_context(|| format!("could not listen on {}", options.listen))?;
        Ok(Self { socket, tls, permits: Arc::new(Semaphore::new(options.max_clients as usize)) })
    }

    pub fn url(&self) -> Result<String> {
        Ok(format!("{}://{}", scheme(&self.tls), self.socket.local_addr()?))
    }

    /// Returns once shutdown has begun and the requests under way have been answered.
    pub async fn run(self, shim: Arc<Shim>, mut shutdown: Shutdown) {
        let connections = GracefulShutdown::new();
        loop {
            let next = async { (self.permits.clone().acquire_owned().await, self.socket.accept().await) };
            let (permit, accepted) = tokio::select! {
                next = next => next,
                _ = shutdown.changed() => break,
            };
            match accepted {
                Ok((stream, _)) => {
                    let connection =
                        serve_connection(shim.clone(), stream, self.tls.clone(), connections.watcher());
                    tokio::spawn(async move { drop((connection.await, permit)) });
                }
                Err(error) => {
                    shim.log.note(&format!("could not accept a connection: {error}"));
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self);
        connections.shutdown().await;
    }
}

fn acceptor(chain: &[u8], key: &[u8]) -> Result<SslAcceptor> {
    let mut acceptor = SslAcceptor::mozilla_intermediate(SslMethod::tls())?;
    acceptor.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    // Without a passphrase, OpenSSL would ask the terminal for one.
    let key = PKey::private_key_from_pem_passphrase(key, b"")?;
    acceptor.set_private_key(&key)?;
    let mut chain = X509::stack_from_pem(chain)?.into_iter();
    let own = chain.next().context("there is no certificate")?;
    acceptor.set_certificate(&own)?;
    chain.try_for_each(|issuer| acceptor.add_extra_chain_cert(issuer))?;
    Ok(acceptor.build())
}

fn scheme(tls: &Option<SslAcceptor>) -> &'static str {
    if tls.is_some() { "https" } else { "http" }
}

/// An error here is the client's, and only ends its connection.
async fn serve_connection(
    shim: Arc<Shim>,
    stream: TcpStream,
    tls: Option<SslAcceptor>,
    watcher: Watcher,
) -> Result<()> {
    stream.set_nodelay(true)?;
    // A client that stops reading would keep its response in memory for ever.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE_TIMEOUT))?;
    let [client, own] = [stream.peer_addr()?, stream.local_addr()?].map(|end| end.ip().to_canonical());
    let peers = Peers { client, own, scheme: scheme(&tls) };
    match tls {
        Some(tls) => {
            let mut stream = SslStream::new(Ssl::new(tls.context())?, stream)?;
            timeout(HANDSHAKE_TIMEOUT, Pin::new(&mut stream).accept()).await??;
            serve_http(shim, stream, peers, watcher).await
        }
        None => serve_http(shim, stream, peers, watcher).await,
    }
}

async fn serve_http(
    shim: Arc<Shim>,
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    peers: Peers,
    watcher: Watcher,
) -> Result<()> {
    let service = service_fn(move |request| {
        let shim = shim.clone();
        async move { Ok::<_, Infallible>(exchange::answer(&shim, peers, request).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    Ok(watcher.watch(connection).await?)
}
