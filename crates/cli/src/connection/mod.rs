//! Connects as psql does.

mod dsn;
mod password;
mod settings;
mod tls;

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use postgres::config::SslMode;
use postgres::error::DbError;
use postgres::{CancelToken, Client};
use postgres_native_tls::MakeTlsConnector;
use tokio_postgres::Config;

use settings::Settings;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
#[group(id = "connection")]
pub struct Options {
    /// A connection string, a postgresql:// URI or a database name [default: from the PG* variables]
    #[arg(short, long, global = true)]
    dsn: Option<String>,

    /// The store to work on [default: the server's fhir.store]
    #[arg(long, global = true)]
    pub store: Option<String>,
}

/// A way to a server that has worked once.
#[derive(Clone)]
pub struct Server {
    pub config: Config,
    pub tls: MakeTlsConnector,
}

impl Server {
    /// Tries each host in turn, and returns the first session too.
    pub fn find(options: &Options) -> Result<(Self, Client)> {
        let settings = Settings::gather(options.dsn.as_deref(), &|name| std::env::var(name).ok())?;
        let mut failures = Vec::new();
        for address in addresses(&settings)? {
            match Self::try_address(&settings, &address) {
                Ok(found) => return Ok(found),
                Err(error) => failures.push(format!("{}, port {}: {error:#}", address.host, address.port)),
            }
        }
        bail!("could not connect to {}", failures.join("\nnor to "))
    }

    pub fn connect(&self) -> Result<Client> {
        self.connect_with_notices(drop)
    }

    pub fn connect_with_notices(
        &self,
        on_notice: impl Fn(DbError) + Send + Sync + 'static,
    ) -> Result<Client> {
        postgres::Config::from(self.config.clone())
            .notice_callback(on_notice)
            .connect(self.tls.clone())
            .context("could not open another connection")
    }

    pub fn canceller(&self, client: &Client) -> Canceller {
        Canceller { token: client.cancel_token(), tls: self.tls.clone() }
    }

    fn try_address(settings: &Settings, address: &Address) -> Result<(Self, Client)> {
        let mut config = base_config(settings, address)?;
        let is_socket = address.host.starts_with('/') && address.numeric.is_none();
        let (tls, modes) = tls::prepare(settings, is_socket)?;
        let attempt = |config: &Config| Self::try_modes(config, &tls, modes);
        match attempt(&config) {
            Err(error) if format!("{error:#}").contains("password missing") => {
                let hint = "the server wants a password: set PGPASSWORD, or add a line to ~/.pgpass";
                ensure!(std::io::stderr().is_terminal(), hint);
                eprint!("Password for user {}: ", config.get_user().unwrap_or_default());
                attempt(config.password(console::Term::stderr().read_secure_line()?))
            }
            outcome => outcome,
        }
    }

    fn try_modes(config: &Config, tls: &MakeTlsConnector, modes: &[SslMode]) -> Result<(Self, Client)> {
        let mut failures: Vec<String> = Vec::new();
        for &mode in modes {
            let mut config = config.clone();
            match postgres::Config::from(config.ssl_mode(mode).clone()).connect(tls.clone()) {
                Ok(client) => return Ok((Self { config, tls: tls.clone() }, client)),
                Err(error) => failures.push(match error.as_db_error() {
                    Some(error) => error.message().to_owned(),
                    None => format!("{:#}", anyhow!(error)),
                }),
            }
        }
        failures.dedup();
        bail!(failures.join("; "))
    }
}

/// The schema that the extension is in, quoted.
pub fn extension_schema(client: &mut Client) -> Result<String> {
    const SCHEMA: &str =
        "SELECT extnamespace::regnamespace::text FROM pg_catalog.pg_extension WHERE extname = 'fhir_ext'";
    let missing = || {
        fhir_core::Error::new(fhir_core::SqlState::NOT_READY, "this database has no fhir_ext")
            .with_hint("Run CREATE EXTENSION fhir_ext, then SELECT fhir_create_store().")
    };
    Ok(client.query_typed(SCHEMA, &[])?.first().ok_or_else(missing)?.get(0))
}

pub struct Canceller {
    token: CancelToken,
    tls: MakeTlsConnector,
}

impl Canceller {
    /// If the server cannot be reached, the statement fails by itself.
    pub fn cancel(&self) {
        let _ = self.token.cancel_query(self.tls.clone());
    }
}

struct Address {
    host: String,
    numeric: Option<String>,
    port: u16,
}

/// Where libpq looks: on Debian and Red Hat, then as built from source.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

fn addresses(settings: &Settings) -> Result<Vec<Address>> {
    let list = |key| settings.get(key).map_or(Vec::new(), |list| list.split(',').map(str::trim).collect());
    let (hosts, numerics, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(numerics.len()).max(1);
    ensure!(ports.len() <= 1 || ports.len() == count, "{} ports do not match {count} hosts", ports.len());
    let default_folder = SOCKET_FOLDERS[usize::from(!Path::new(SOCKET_FOLDERS[0]).is_dir())];
    (0..count)
        .map(|index| {
            let pick = |list: &[&str], index: usize| {
                list.get(index).filter(|text| !text.is_empty()).map(|text| text.to_string())
            };
            let port = pick(&ports, if ports.len() == 1 { 0 } else { index }).unwrap_or("5432".into());
            let numeric = pick(&numerics, index);
            Ok(Address {
                host: pick(&hosts, index).or(numeric.clone()).unwrap_or(default_folder.into()),
                numeric,
                port: port.parse().with_context(|| format!("\"{port}\" is not a port"))?,
            })
        })
        .collect()
}

fn base_config(settings: &Settings, address: &Address) -> Result<Config> {
    let passed_on = settings::PASSED_ON.iter().filter_map(|key| {
        let value = settings.get(key)?.replace('\\', r"\\").replace('\'', r"\'");
        Some(format!("{key}='{value}' "))
    });
    let mut config: Config = passed_on.collect::<String>().parse()?;
    let user = match settings.get("user") {
        Some(user) => user.to_owned(),
        None => whoami::username().map_err(|error| anyhow!("no user name: {error}"))?,
    };
    let database = settings.get("dbname").unwrap_or(&user);
    config.host(&address.host).port(address.port).user(&user).dbname(database);
    let name = settings.get("application_name").or(settings.get("fallback_application_name"));
    config.application_name(name.unwrap_or("fhir-ext"));
    if let Some(numeric) = &address.numeric {
        config.hostaddr(numeric.parse().with_context(|| format!("\"{numeric}\" is not an IP address"))?);
    }
    // The system's default would wait two hours on a server that has vanished.
    if settings.get("keepalives_idle").is_none() {
        config.keepalives_idle(Duration::from_secs(30));
    }
    if settings.get("keepalives_interval").is_none() {
        config.keepalives_interval(Duration::from_secs(10));
    }

    let host = if SOCKET_FOLDERS.contains(&address.host.as_str()) { "localhost" } else { &address.host };
    let from_file = || {
        let path = settings.file("passfile", ".pgpass")?;
        password::from_file(&path, [host, &address.port.to_string(), database, &user])
    };
    if let Some(password) = settings.get("password").map(str::to_owned).or_else(from_file) {
        config.password(password);
    }
    Ok(config)
}
