//! The list of hosts, their addresses, and the socket to one address.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Context, Result, bail, ensure};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream, lookup_host};

use super::settings::Settings;

/// The system's default would wait two hours for a server that has vanished.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Host {
    /// A host name, an IP address, or the folder of a Unix socket.
    pub name: String,
    /// `hostaddr`. With it, the name is not looked up, and serves only for TLS and the password file.
    address: Option<IpAddr>,
    pub port: u16,
}

#[derive(Clone)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(String),
}

impl Host {
    pub fn list(settings: &Settings) -> Result<Vec<Self>> {
        let list =
            |key| settings.get(key).map_or(Vec::new(), |list| list.split(',').map(str::trim).collect());
        let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = names.len().max(addresses.len()).max(1);
        ensure!(
            names.is_empty() || addresses.is_empty() || names.len() == addresses.len(),
            "{} hostaddr values do not match {} hosts",
            addresses.len(),
            names.len()
        );
        ensure!(ports.len() <= 1 || ports.len() == count, "{} ports do not match {count} hosts", ports.len());
        let host = |index: usize| {
            let pick = |list: &[&str], index: usize| {
                list.get(index).filter(|text| !text.is_empty()).map(|text| text.to_string())
            };
            let port = pick(&ports, if ports.len() == 1 { 0 } else { index }).unwrap_or("5432".into());
            let address = pick(&addresses, index);
            let parse = |text: &str| text.parse().with_context(|| format!("\"{text}\" is not an IP address"));
            Ok(Self {
                address: address.as_deref().map(parse).transpose()?,
                name: pick(&names, index).or(address).unwrap_or(default_socket_folder().into()),
                port: port.parse().with_context(|| format!("\"{port}\" is not a port"))?,
            })
        };
        (0..count).map(host).collect()
    }

    /// Only the default socket counts as `localhost`. Any user could have made a socket in another folder.
    pub fn name_in_password_file(&self) -> &str {
        if self.name == default_socket_folder() { "localhost" } else { &self.name }
    }

    pub async fn addresses(&self) -> io::Result<Vec<Address>> {
        let socket = format!("{}/.s.PGSQL.{}", self.name, self.port);
        Ok(match self.address {
            Some(address) => vec![Address::Tcp(SocketAddr::new(address, self.port))],
            None if socket.starts_with('/') => vec![Address::Unix(socket)],
            // A name in Linux's abstract namespace begins with a zero byte.
            None if socket.starts_with('@') => vec![Address::Unix(socket.replacen('@', "\0", 1))],
            None => lookup_host((self.name.as_str(), self.port)).await?.map(Address::Tcp).collect(),
        })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}, port {}", self.name, self.port)
    }
}

/// That of libpq on Debian and Red Hat, or else that of a libpq built from source.
fn default_socket_folder() -> &'static str {
    const PACKAGED: &str = "/var/run/postgresql";
    if Path::new(PACKAGED).is_dir() { PACKAGED } else { "/tmp" }
}

pub struct SocketOptions {
    /// For the whole attempt on one address, from the first packet until the session is ready.
    pub connect_timeout: Option<Duration>,
    keepalive: Option<TcpKeepalive>,
    user_timeout: Option<Duration>,
    /// `requirepeer`: the account that must run the server behind a Unix socket.
    peer: Option<String>,
}

impl SocketOptions {
    pub fn new(settings: &Settings) -> Result<Self> {
        // Zero and negative values ask for the default.
        let positive = |key| -> Result<Option<u32>> {
            Ok(settings.number::<i32>(key)?.filter(|number| *number > 0).map(i32::unsigned_abs))
        };
        let seconds = |key| positive(key).map(|count| count.map(|count| Duration::from_secs(count.into())));
        let mut keepalive = TcpKeepalive::new()
            .with_time(seconds("keepalives_idle")?.unwrap_or(KEEPALIVE_IDLE))
            .with_interval(seconds("keepalives_interval")?.unwrap_or(KEEPALIVE_INTERVAL));
        if let Some(count) = positive("keepalives_count")? {
            keepalive = keepalive.with_retries(count);
        }
        Ok(Self {
            connect_timeout: seconds("connect_timeout")?,
            keepalive: (settings.number::<i32>("keepalives")? != Some(0)).then_some(keepalive),
            user_timeout: positive("tcp_user_timeout")?.map(|count| Duration::from_millis(count.into())),
            peer: settings.get("requirepeer").map(str::to_owned),
        })
    }

    pub async fn connect_tcp(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        if let Some(keepalive) = &self.keepalive {
            SockRef::from(&socket).set_tcp_keepalive(keepalive)?;
        }
        #[cfg(target_os = "linux")]
        SockRef::from(&socket).set_tcp_user_timeout(self.user_timeout)?;
        Ok(socket)
    }

    pub fn check_peer(&self, socket: &UnixStream) -> Result<()> {
        let Some(required) = &self.peer else { return Ok(()) };
        let id = socket.peer_cred()?.uid();
        match uzers::get_user_by_uid(id) {
            Some(user) if user.name() == required.as_str() => Ok(()),
            Some(user) => bail!("requirepeer is \"{required}\", but the server runs as {:?}", user.name()),
            None => bail!("requirepeer is \"{required}\", but the server runs as the unknown user {id}"),
        }
    }
}
