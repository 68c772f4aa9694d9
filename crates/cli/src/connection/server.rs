//! Finds the server among the hosts, and opens sessions on it.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_postgres::{CancelToken, Client, Connection, SimpleQueryMessage};

use super::failure::Failure;
use super::hosts::{Address, Host};
use super::parameters::{Parameters, SessionKind};
use super::stream::{AlreadyNegotiated, Stream};
use super::tls::{Mode, handshake};

/// The length of the message, and the code that asks for TLS.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

/// One host of the list. Every connection to it passes all the checks again.
#[derive(Clone)]
pub struct Server {
    parameters: Arc<Parameters>,
    host: Host,
    kind: SessionKind,
    password: Option<String>,
}

pub struct Session {
    pub client: Client,
    /// The client makes progress only while this future is polled.
    pub connection: Connection<Stream, Stream>,
    pub canceller: Canceller,
}

/// Whether one attempt over TCP uses TLS.
#[derive(Clone, Copy, PartialEq)]
enum Encryption {
    Off,
    IfOffered,
    Required,
}

impl Server {
    /// Tries each host in turn, and returns the first session too.
    pub(super) async fn find(parameters: Parameters) -> Result<(Self, Session)> {
        let parameters = Arc::new(parameters);
        let mut hosts = parameters.hosts.clone();
        if parameters.shuffles_hosts {
            fastrand::shuffle(&mut hosts);
        }
        let mut failures = Vec::new();
        let candidates =
            parameters.session_kinds.iter().flat_map(|&kind| hosts.iter().map(move |host| (kind, host)));
        for (kind, host) in candidates {
            let password = parameters.password_for(host);
            let mut server = Self { parameters: parameters.clone(), host: host.clone(), kind, password };
            let mut outcome = server.try_addresses().await;
            if matches!(outcome, Err(Failure::NoPassword)) && io::stderr().is_terminal() {
                eprint!("Password for user {}: ", parameters.startup.get_user().unwrap_or_default());
                server.password = Some(console::Term::stderr().read_secure_line()?);
                outcome = server.try_addresses().await;
            }
            match outcome {
                Ok(session) => {
                    // With `prefer-standby`, a standby that is promoted later will still do.
                    server.kind = *parameters.session_kinds.last().unwrap_or(&kind);
                    return Ok((server, session));
                }
                Err(failure) => {
                    let tries_next = matches!(failure, Failure::Unavailable(_));
                    failures.push(format!("{host}: {:#}", failure.into_error()));
                    if !tries_next {
                        break;
                    }
                }
            }
        }
        bail!("could not connect to {}", failures.join("\nnor to "))
    }

    pub async fn open(&self) -> Result<Session> {
        self.try_addresses().await.map_err(Failure::into_error)
    }

    async fn try_addresses(&self) -> Result<Session, Failure> {
        let mut addresses = self.host.addresses().await?;
        if self.parameters.shuffles_hosts {
            fastrand::shuffle(&mut addresses);
        }
        let mut outcome = Err(Failure::Unavailable(anyhow!("the name has no address")));
        for address in &addresses {
            outcome = self.within_timeout(self.try_address(address)).await;
            if !matches!(outcome, Err(Failure::Unavailable(_))) {
                break;
            }
        }
        outcome
    }

    async fn within_timeout<T>(
        &self,
        attempt: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let Some(limit) = self.parameters.socket.connect_timeout else { return attempt.await };
        let expired =
            |_| Failure::Unavailable(anyhow!("connect_timeout expired after {} s", limit.as_secs()));
        tokio::time::timeout(limit, attempt).await.map_err(expired)?
    }

    async fn try_address(&self, address: &Address) -> Result<Session, Failure> {
        let mode = if matches!(address, Address::Tcp(_)) { self.parameters.tls.mode } else { Mode::Disable };
        let first_choice = match mode {
            Mode::Disable | Mode::Allow => Encryption::Off,
            Mode::Prefer => Encryption::IfOffered,
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => Encryption::Required,
        };
        let stream = self.open_stream(address, first_choice).await;
        let second_choice = match mode {
            Mode::Allow => Some(Encryption::Required),
            Mode::Prefer if stream.as_ref().map_or(true, Stream::is_encrypted) => Some(Encryption::Off),
            _ => None,
        };
        let outcome = async { self.start_session(address, stream?).await }.await;
        match (outcome, second_choice) {
            (Err(Failure::Rejected(first)), Some(encryption)) => {
                let outcome =
                    async { self.start_session(address, self.open_stream(address, encryption).await?).await };
                outcome.await.map_err(|second| second.after(first))
            }
            (outcome, _) => outcome,
        }
    }

    async fn open_stream(&self, address: &Address, encryption: Encryption) -> Result<Stream, Failure> {
        let Parameters { socket: options, tls, .. } = &*self.parameters;
        let mut socket = match address {
            Address::Tcp(address) => options.connect_tcp(*address).await?,
            Address::Unix(path) => {
                let socket = UnixStream::connect(path).await?;
                options.check_peer(&socket).map_err(Failure::Fatal)?;
                return Ok(Stream::plain(socket));
            }
        };
        if encryption == Encryption::Off {
            return Ok(Stream::plain(socket));
        }
        if !tls.is_direct {
            socket.write_all(&SSL_REQUEST).await?;
            // Exactly one byte is read, so nothing that was sent before the handshake can pass for encrypted.
            match socket.read_u8().await? {
                b'S' => {}
                b'N' if encryption == Encryption::IfOffered => return Ok(Stream::plain(socket)),
                b'N' => return Err(Failure::Fatal(anyhow!("the server does not support TLS"))),
                _ => {
                    return Err(Failure::Fatal(anyhow!(
                        "the server's answer to the request for TLS is not valid"
                    )));
                }
            }
        }
        // A local file that is wrong is fatal, so that `prefer` does not fall back to plain text over it.
        let session = tls.session(&self.host.name).map_err(Failure::Fatal)?;
        handshake(session, socket, tls.is_direct).await.map_err(Failure::Rejected)
    }

    async fn start_session(&self, address: &Address, mut stream: Stream) -> Result<Session, Failure> {
        let encryption = if stream.is_encrypted() { Encryption::Required } else { Encryption::Off };
        stream.request_check = self.parameters.allowed_methods.check();
        let mut config = self.parameters.startup.clone();
        AlreadyNegotiated::configure(&mut config);
        if let Some(password) = &self.password {
            config.password(password);
        }
        let (client, mut connection) = config.connect_raw(stream, AlreadyNegotiated).await?;
        tokio::select! {
            biased;
            outcome = check_kind(&client, self.kind) => outcome,
            _ = &mut connection => Err(anyhow!("the server closed the connection")),
        }
        .map_err(Failure::Unavailable)?;
        let canceller = Canceller {
            server: self.clone(),
            address: address.clone(),
            encryption,
            token: client.cancel_token(),
        };
        Ok(Session { client, connection, canceller })
    }
}

async fn check_kind(client: &Client, kind: SessionKind) -> Result<()> {
    const IS_READ_ONLY: &str = "SELECT pg_catalog.current_setting('transaction_read_only')::boolean";
    const IS_STANDBY: &str = "SELECT pg_catalog.pg_is_in_recovery()";
    let (question, wanted, complaint) = match kind {
        SessionKind::Any => return Ok(()),
        SessionKind::ReadWrite => (IS_READ_ONLY, "f", "the session is read-only"),
        SessionKind::ReadOnly => (IS_READ_ONLY, "t", "the session is not read-only"),
        SessionKind::Primary => (IS_STANDBY, "f", "the server is a standby"),
        SessionKind::Standby => (IS_STANDBY, "t", "the server is not a standby"),
    };
    let answer = client.simple_query(question).await?;
    if answer
        .iter()
        .any(|message| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some(wanted)))
    {
        return Ok(());
    }
    bail!("{complaint}, which target_session_attrs does not allow")
}

/// Cancels the statement that one session is running.
#[derive(Clone)]
pub struct Canceller {
    server: Server,
    address: Address,
    /// The request holds the session's secret key, so it is encrypted if the session is.
    encryption: Encryption,
    token: CancelToken,
}

impl Canceller {
    /// A failure is not reported: if the server cannot be reached, the statement fails by itself.
    pub async fn cancel(&self) {
        let request = async {
            let stream = self.server.open_stream(&self.address, self.encryption).await?;
            Ok(self.token.cancel_query_raw(stream, AlreadyNegotiated).await?)
        };
        let _ = self.server.within_timeout(request).await;
    }
}
