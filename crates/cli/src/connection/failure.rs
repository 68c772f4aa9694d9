//! The ways in which an attempt to connect fails.

use std::error::Error as _;
use std::io;

use anyhow::anyhow;
use tokio_postgres::error::SqlState;

/// Why an attempt failed, which decides what is tried next. The rules are libpq's.
pub enum Failure {
    /// The server is down, slow, or of the wrong kind. The next address or host is tried.
    Unavailable(anyhow::Error),
    /// The handshake failed or the server sent an error. `sslmode=allow` and `prefer` try their other choice.
    Rejected(anyhow::Error),
    /// The server wants a password and there is none. A terminal is asked for one.
    NoPassword,
    /// A check on this side failed. Nothing else is tried.
    Fatal(anyhow::Error),
}

impl Failure {
    pub fn into_error(self) -> anyhow::Error {
        match self {
            Self::Unavailable(error) | Self::Rejected(error) | Self::Fatal(error) => error,
            Self::NoPassword => {
                anyhow!("the server wants a password: set PGPASSWORD, or add a line to ~/.pgpass")
            }
        }
    }

    /// Keeps the message of the first choice of `sslmode` beside that of the second.
    pub fn after(self, first: anyhow::Error) -> Self {
        let both = |second: anyhow::Error| match [first, second].map(|error| format!("{error:#}")) {
            [first, second] if first == second => anyhow!(first),
            [first, second] => anyhow!("{first}; {second}"),
        };
        match self {
            Self::Unavailable(error) => Self::Unavailable(both(error)),
            Self::Rejected(error) => Self::Rejected(both(error)),
            Self::Fatal(error) => Self::Fatal(both(error)),
            Self::NoPassword => Self::NoPassword,
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unavailable(error.into())
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(error) = error.as_db_error() {
            let is_starting_or_stopping = *error.code() == SqlState::CANNOT_CONNECT_NOW;
            let message = anyhow!(error.message().to_owned());
            return if is_starting_or_stopping {
                Self::Unavailable(message)
            } else {
                Self::Rejected(message)
            };
        }
        match error
            .source()
            .map(|cause| (cause.downcast_ref::<io::Error>().map(io::Error::kind), cause.to_string()))
        {
            // The driver tells this failure from others only by its text.
            Some((None, message)) if message == "password missing" => Self::NoPassword,
            Some((Some(io::ErrorKind::PermissionDenied), message)) => Self::Fatal(anyhow!(message)),
            Some((Some(io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe), _)) => {
                Self::Unavailable(error.into())
            }
            _ if error.is_closed() => Self::Unavailable(error.into()),
            _ => Self::Fatal(error.into()),
        }
    }
}
