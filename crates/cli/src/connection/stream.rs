//! An open socket, with or without TLS, in the form that the driver takes.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::task::{self, Poll};

use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::x509::X509;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::authentication::RequestCheck;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {}

pub struct Stream {
    socket: Box<dyn Socket>,
    /// The server's, if the socket has TLS.
    certificate: Option<X509>,
    pub request_check: Option<RequestCheck>,
}

impl Stream {
    pub fn plain(socket: impl Socket) -> Self {
        Self { socket: Box::new(socket), certificate: None, request_check: None }
    }

    pub fn encrypted(socket: impl Socket, certificate: X509) -> Self {
        Self { certificate: Some(certificate), ..Self::plain(socket) }
    }

    pub fn is_encrypted(&self) -> bool {
        self.certificate.is_some()
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut task::Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        task::ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        if let Some(check) = &mut self.request_check
            && let Err(message) = check.inspect(&buffer.filled()[start..])
        {
            buffer.set_filled(start);
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::PermissionDenied, message)));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut task::Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

impl TlsStream for Stream {
    /// `tls-server-end-point` of RFC 5929: the hash of the server's certificate, by the hash function of its
    /// signature, or by SHA-256 in place of MD5 and SHA-1.
    fn channel_binding(&self) -> ChannelBinding {
        let hash = |certificate: &X509| {
            let function =
                match certificate.signature_algorithm().object().nid().signature_algorithms()?.digest {
                    Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
                    other => MessageDigest::from_nid(other)?,
                };
            Some(certificate.digest(function).ok()?.to_vec())
        };
        self.certificate
            .as_ref()
            .and_then(hash)
            .map_or(ChannelBinding::none(), ChannelBinding::tls_server_end_point)
    }
}

/// Stands in for the driver's TLS handshake, and hands the [`Stream`] back unchanged.
pub struct AlreadyNegotiated;

impl AlreadyNegotiated {
    /// With these modes the driver sends no SSLRequest of its own, and asks the stream for its channel binding.
    pub fn configure(config: &mut Config) {
        config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
    }
}

impl TlsConnect<Stream> for AlreadyNegotiated {
    type Stream = Stream;
    type Error = Infallible;
    type Future = Ready<Result<Stream, Infallible>>;

    fn connect(self, stream: Stream) -> Self::Future {
        ready(Ok(stream))
    }
}
