//! The command line of `fhir-ext serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use clap::value_parser;
use hyper::header::HeaderName;
use url::Url;

pub const EXAMPLES: &str = "Examples:
  fhir-ext serve --dsn dbname=clinic
  fhir-ext serve --listen 0.0.0.0:8080 --base-url https://example.org/fhir \\
      --jwt-key jwks.json --jwt-issuer https://login.example.org --jwt-audience clinic
  fhir-ext serve --stores north,south
  fhir-ext serve --allow-endpoint https://hooks.example.org/fhir/";

#[derive(clap::Args)]
pub struct Options {
    /// Where to listen; port 0 takes a free one
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,

    /// What links start with [default: the server's fhir.base_url, or else the request's Host]
    #[arg(long, value_name = "URL", value_parser = web_url)]
    pub base_url: Option<Url>,

    /// The stores that a request may pick, by the first segment of its path
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub stores: Vec<String>,

    /// Pick among --stores by this header instead
    #[arg(long, value_name = "NAME", requires = "stores")]
    pub store_header: Option<HeaderName>,

    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key, as PKCS #8 PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Log no requests
    #[arg(short, long)]
    pub quiet: bool,

    /// Connections to the database
    #[arg(long, value_name = "COUNT", default_value_t = 10, value_parser = value_parser!(u16).range(1..))]
    #[arg(help_heading = "Limits")]
    pub pool_size: u16,

    /// Requests that may wait for one of those; more get 503
    #[arg(long, value_name = "COUNT", default_value_t = 256, help_heading = "Limits")]
    pub queue: u16,

    /// Connections from clients; more wait to be accepted
    #[arg(long, value_name = "COUNT", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    #[arg(help_heading = "Limits")]
    pub max_clients: u32,

    /// The largest request body, after unpacking
    #[arg(long, value_name = "MB", default_value_t = 32, value_parser = value_parser!(u16).range(1..=256))]
    #[arg(help_heading = "Limits")]
    pub max_body: u16,

    /// The time for a request, from its headers to its answer
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = value_parser!(u32).range(1..=86_400), help_heading = "Limits")]
    pub timeout: u32,

    /// Listen on an address other than loopback without requiring tokens
    #[arg(long, conflicts_with = "jwt_key", help_heading = "Access")]
    pub no_auth: bool,

    /// A further name that Host may hold
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = host, help_heading = "Access")]
    pub allow_host: Vec<String>,

    /// An origin whose pages may make requests
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = web_url, help_heading = "Access")]
    pub allow_origin: Vec<Url>,

    #[command(flatten)]
    pub tokens: TokenOptions,

    #[command(flatten)]
    pub hooks: HookOptions,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Rest-hooks")]
pub struct HookOptions {
    /// Deliver to the endpoints at or below this URL [default: deliver nothing]
    #[arg(long, value_name = "URL", value_parser = web_url)]
    pub allow_endpoint: Vec<Url>,

    /// The longest wait between two attempts
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = value_parser!(i32).range(1..))]
    pub hook_max_delay: i32,

    /// For how long an endpoint may fail before its subscription's status is error
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = value_parser!(i32).range(0..))]
    pub hook_error_after: i32,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub struct TokenOptions {
    /// Require a bearer token, verified by this file: a JWKS, a PEM public key or a shared secret
    #[arg(long, value_name = "FILE", requires_all = ["jwt_issuer", "jwt_audience"])]
    pub jwt_key: Option<PathBuf>,

    /// What a token's iss must be
    #[arg(long, value_name = "ISSUER", requires = "jwt_key")]
    pub jwt_issuer: Option<String>,

    /// What a token's aud must hold
    #[arg(long, value_name = "AUDIENCE", requires = "jwt_key")]
    pub jwt_audience: Option<String>,

    /// The claim that names the PostgreSQL role, or a JSON pointer to it
    #[arg(long, value_name = "CLAIM", default_value = "role", requires = "jwt_key")]
    pub jwt_role_claim: String,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().map_err(|error| error.to_string())?;
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "it has no address".to_owned())
}

fn host(text: &str) -> Result<String, String> {
    url::Host::parse(text).map(|host| host.to_string()).map_err(|_| "write a name without a port".to_owned())
}

pub fn web_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| error.to_string())?;
    let has_more = url.authority().contains('@') || url.query().or(url.fragment()).is_some();
    if !matches!(url.scheme(), "http" | "https") || has_more {
        return Err("write an http or https URL without a user, a query or a fragment".to_owned());
    }
    Ok(url)
}
