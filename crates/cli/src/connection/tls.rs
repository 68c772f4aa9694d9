//! libpq's `ssl…` settings, and the OpenSSL session that they describe.

use std::fs;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::pin::Pin;

use anyhow::{Context, Result, bail, ensure};
use openssl::pkey::{PKey, Private};
use openssl::ssl::{Ssl, SslContextBuilder, SslMethod, SslMode, SslOptions, SslVerifyMode, SslVersion};
use openssl::x509::X509VerifyResult;
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use super::settings::Settings;
use super::stream::Stream;

/// The name of PostgreSQL's protocol in ALPN.
const ALPN_PROTOCOL: &[u8] = b"postgresql";

const VERSIONS: [(&str, SslVersion); 4] = [
    ("TLSv1", SslVersion::TLS1),
    ("TLSv1.1", SslVersion::TLS1_1),
    ("TLSv1.2", SslVersion::TLS1_2),
    ("TLSv1.3", SslVersion::TLS1_3),
];

/// The values of `sslmode`, from the weakest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

pub struct TlsOptions {
    pub mode: Mode,
    /// `sslnegotiation=direct`: the handshake begins without an SSLRequest.
    pub is_direct: bool,
    sends_host_name: bool,
    min_version: SslVersion,
    max_version: Option<SslVersion>,
    trusts_system: bool,
    root_file: Option<PathBuf>,
    crl_file: Option<PathBuf>,
    crl_folder: Option<PathBuf>,
    /// Used if it exists and neither of the two above is set.
    default_crl_file: Option<PathBuf>,
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    key_password: String,
}

impl TlsOptions {
    pub fn new(settings: &Settings) -> Result<Self> {
        const MODES: &[(&str, Mode)] = &[
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            ("require", Mode::Require),
            ("verify-ca", Mode::VerifyCa),
            ("verify-full", Mode::VerifyFull),
        ];
        let trusts_system = settings.get("sslrootcert") == Some("system");
        let default_mode = if trusts_system { Mode::VerifyFull } else { Mode::Prefer };
        let mode = settings.choice("sslmode", MODES)?.unwrap_or(default_mode);
        ensure!(!trusts_system || mode == Mode::VerifyFull, "sslrootcert=system needs sslmode=verify-full");
        let is_direct =
            settings.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true);
        ensure!(
            !is_direct || mode >= Mode::Require,
            "sslnegotiation=direct needs sslmode=require or stronger"
        );
        // The openssl crate cannot tell whether a server has asked for the client's certificate.
        ensure!(settings.get("sslcertmode") != Some("require"), "sslcertmode=require is not supported");
        let sends_certificate = settings.choice("sslcertmode", &[("disable", false), ("allow", true)])?;

        let rank = |key, name: &str| {
            let rank = VERSIONS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name));
            rank.with_context(|| format!("{key} \"{name}\" is none of: TLSv1, TLSv1.1, TLSv1.2, TLSv1.3"))
        };
        let (min_key, max_key) = ("ssl_min_protocol_version", "ssl_max_protocol_version");
        let min = rank(min_key, settings.get(min_key).unwrap_or("TLSv1.2"))?;
        let max = settings.get(max_key).map(|name| rank(max_key, name)).transpose()?;
        ensure!(max.is_none_or(|max| min <= max), "{max_key} is below {min_key}");

        Ok(Self {
            mode,
            is_direct,
            sends_host_name: settings.get("sslsni").is_none_or(|value| value.starts_with('1')),
            min_version: VERSIONS[min].1,
            max_version: max.map(|max| VERSIONS[max].1),
            trusts_system,
            root_file: settings.file("sslrootcert", ".postgresql/root.crt"),
            crl_file: settings.get("sslcrl").map(PathBuf::from),
            crl_folder: settings.get("sslcrldir").map(PathBuf::from),
            default_crl_file: settings.in_home(".postgresql/root.crl").filter(|_| !trusts_system),
            certificate_file: settings
                .file("sslcert", ".postgresql/postgresql.crt")
                .filter(|_| sends_certificate != Some(false)),
            key_file: settings.file("sslkey", ".postgresql/postgresql.key"),
            key_password: settings.get("sslpassword").unwrap_or_default().to_owned(),
        })
    }

    /// Reads the files anew for each connection, so a running `fhir-ext serve` notices a new revocation list.
    pub fn session(&self, host: &str) -> Result<Ssl> {
        let mut context = SslContextBuilder::new(SslMethod::tls_client())?;
        context.set_options(SslOptions::NO_COMPRESSION);
        // A write that has to wait is repeated from a buffer that may have moved or grown meanwhile.
        context.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
        context.set_read_ahead(true);
        context.set_min_proto_version(Some(self.min_version))?;
        if self.max_version.is_some() {
            context.set_max_proto_version(self.max_version)?;
        }
        context.set_alpn_protos(&[&[ALPN_PROTOCOL.len() as u8], ALPN_PROTOCOL].concat())?;
        if self.load_roots(&mut context)? {
            context.set_verify(SslVerifyMode::PEER);
            self.load_revocation_lists(&mut context)?;
        } else {
            let has_crl = self.crl_file.is_some() || self.crl_folder.is_some();
            ensure!(!has_crl, "sslcrl and sslcrldir need a root certificate; set sslrootcert");
        }
        self.load_client_certificate(&mut context)?;

        let mut session = Ssl::new(&context.build())?;
        let address = host.parse::<IpAddr>().ok();
        if self.sends_host_name && address.is_none() {
            session.set_hostname(host)?;
        }
        if self.mode == Mode::VerifyFull {
            let checks = session.param_mut();
            checks.set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
            match address {
                Some(address) => checks.set_ip(address)?,
                None => checks.set_host(host)?,
            }
        }
        Ok(session)
    }

    /// Returns whether there are any. As in libpq, a root certificate that exists is checked in every mode.
    fn load_roots(&self, context: &mut SslContextBuilder) -> Result<bool> {
        match &self.root_file {
            _ if self.trusts_system => context.set_default_verify_paths()?,
            Some(path) if path.exists() => context
                .load_verify_locations(Some(utf8(path)?), None)
                .with_context(|| format!("could not read a PEM certificate from {}", path.display()))?,
            path if self.mode >= Mode::VerifyCa => {
                let path = path.as_deref().unwrap_or(Path::new("~/.postgresql/root.crt")).display();
                bail!("this sslmode needs a root certificate, and {path} does not exist; set sslrootcert")
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// libpq passes over a list that it cannot read, and then accepts a revoked certificate. Here that is an error.
    fn load_revocation_lists(&self, context: &mut SslContextBuilder) -> Result<()> {
        let folder = self.crl_folder.as_deref();
        let default_file =
            || self.default_crl_file.as_deref().filter(|path| folder.is_none() && path.exists());
        let file = self.crl_file.as_deref().or_else(default_file);
        if let Some(file) = file {
            context
                .load_verify_locations(Some(utf8(file)?), None)
                .with_context(|| format!("could not read a PEM revocation list from {}", file.display()))?;
        }
        if folder.is_some() {
            context.load_verify_locations(None, folder)?;
        }
        if file.or(folder).is_some() {
            context
                .cert_store_mut()
                .set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)?;
        }
        Ok(())
    }

    fn load_client_certificate(&self, context: &mut SslContextBuilder) -> Result<()> {
        let is_absent = |path: &Path| {
            path.metadata()
                .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
        };
        let Some(certificate) = self.certificate_file.as_deref().filter(|path| !is_absent(path)) else {
            return Ok(());
        };
        context
            .set_certificate_chain_file(utf8(certificate)?)
            .with_context(|| format!("could not read a PEM certificate from {}", certificate.display()))?;
        let path = self.key_file.as_deref().context("sslcert needs sslkey")?;
        let key = self.read_key(path).with_context(|| format!("could not use the key {}", path.display()))?;
        context
            .set_private_key(&key)
            .and_then(|()| context.check_private_key())
            .with_context(|| format!("{} is not the key of {}", path.display(), certificate.display()))
    }

    fn read_key(&self, path: &Path) -> Result<PKey<Private>> {
        let metadata = path.metadata()?;
        ensure!(metadata.is_file(), "it is not a regular file");
        // A key that root owns may be shared with a group, for reading.
        let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
        ensure!(metadata.mode() & forbidden == 0, "others may access it; use chmod 600");
        let bytes = fs::read(path)?;
        PKey::private_key_from_pem_passphrase(&bytes, self.key_password.as_bytes())
            .or_else(|_| PKey::private_key_from_der(&bytes))
            .ok()
            .context("it is no private key in PEM or DER, or sslpassword does not decrypt it")
    }
}

pub async fn handshake(session: Ssl, socket: TcpStream, is_direct: bool) -> Result<Stream> {
    let mut socket = SslStream::new(session, socket)?;
    if let Err(error) = Pin::new(&mut socket).connect().await {
        let verdict = socket.ssl().verify_result();
        if verdict != X509VerifyResult::OK && !socket.ssl().verify_mode().is_empty() {
            bail!("the server's certificate is not accepted: {verdict}");
        }
        bail!("the TLS handshake failed: {error}");
    }
    if is_direct && socket.ssl().selected_alpn_protocol() != Some(ALPN_PROTOCOL) {
        bail!("the server accepted direct TLS, but not for PostgreSQL's protocol");
    }
    let certificate = socket.ssl().peer_certificate().context("the server sent no certificate")?;
    Ok(Stream::encrypted(socket, certificate))
}

/// The openssl crate panics on any other path.
fn utf8(path: &Path) -> Result<&Path> {
    path.to_str().map(Path::new).with_context(|| format!("the path {} is not UTF-8", path.display()))
}
