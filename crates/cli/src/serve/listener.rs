//! Accepts connections, with or without TLS, and speaks HTTP/1.1 on them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use native_tls::{Identity, Protocol};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_native_tls::TlsAcceptor;

use super::{Closing, Options, Shim, exchange, read_file};

/// For the headers of the next request. It is longer than the minute for which proxies keep a connection.
const IDLE_TIME: Duration = Duration::from_secs(75);
const TLS_TIME: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 96 * 1024;

#[derive(Clone, Copy)]
pub struct Ends {
    pub client: IpAddr,
    pub own: IpAddr,
    pub scheme: &'static str,
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    places: Arc<Semaphore>,
}

impl Listener {
    pub async fn bind(options: &Options) -> Result<Self> {
        let mut tls = None;
        if let (Some(chain), Some(key)) = (&options.tls_cert, &options.tls_key) {
            let identity = Identity::from_pkcs8(&read_file(chain)?, &read_file(key)?)
                .context("--tls-cert must be PEM, and --tls-key PKCS #8 PEM without a password")?;
            let mut builder = native_tls::TlsAcceptor::builder(identity);
            tls = Some(builder.min_protocol_version(Some(Protocol::Tlsv12)).build()?.into());
        }
        let socket = TcpListener::bind(options.listen).await;
        let socket = socket.with_context(|| format!("could not listen on {}", options.listen))?;
        Ok(Self { socket, tls, places: Arc::new(Semaphore::new(options.max_clients as usize)) })
    }

    pub fn url(&self) -> Result<String> {
        Ok(format!("{}://{}", scheme(&self.tls), self.socket.local_addr()?))
    }

    /// Returns once it is closing and the requests under way have been answered.
    pub async fn run(self, shim: Arc<Shim>, mut closing: Closing) {
        let connections = GracefulShutdown::new();
        loop {
            let next = async { (self.places.clone().acquire_owned().await, self.socket.accept().await) };
            let (place, accepted) = tokio::select! {
                next = next => next,
                _ = closing.changed() => break,
            };
            match accepted {
                Ok((stream, _)) => {
                    let conversation = open(shim.clone(), stream, self.tls.clone(), connections.watcher());
                    tokio::spawn(async move { drop((conversation.await, place)) });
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

fn scheme(tls: &Option<TlsAcceptor>) -> &'static str {
    if tls.is_some() { "https" } else { "http" }
}

/// An error here is the client's, and only ends its connection.
async fn open(shim: Arc<Shim>, stream: TcpStream, tls: Option<TlsAcceptor>, watcher: Watcher) -> Result<()> {
    stream.set_nodelay(true)?;
    // A client that stops reading would keep its response in memory for ever.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(IDLE_TIME))?;
    let [client, own] = [stream.peer_addr()?, stream.local_addr()?].map(|end| end.ip().to_canonical());
    let ends = Ends { client, own, scheme: scheme(&tls) };
    match tls {
        Some(tls) => converse(shim, timeout(TLS_TIME, tls.accept(stream)).await??, ends, watcher).await,
        None => converse(shim, stream, ends, watcher).await,
    }
}

async fn converse(
    shim: Arc<Shim>,
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    ends: Ends,
    watcher: Watcher,
) -> Result<()> {
    let service = service_fn(move |request| {
        let shim = shim.clone();
        async move { Ok::<_, Infallible>(exchange::answer(&shim, ends, request).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIME)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    Ok(watcher.watch(connection).await?)
}
