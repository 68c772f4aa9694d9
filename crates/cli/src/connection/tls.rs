//! libpq's `sslmode` and its certificate files.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use native_tls::{Certificate, Identity, Protocol, TlsConnector, TlsConnectorBuilder};
use postgres::config::SslMode;
use postgres_native_tls::MakeTlsConnector;

use super::settings::Settings;

/// The connector, and the driver's modes to try in order.
pub fn prepare(settings: &Settings, is_socket: bool) -> Result<(MakeTlsConnector, &'static [SslMode])> {
    let trusts_system = settings.get("sslrootcert") == Some("system");
    let mode = settings.get("sslmode").unwrap_or(if trusts_system { "verify-full" } else { "prefer" });
    let attempts: &[SslMode] = match mode {
        "disable" => &[SslMode::Disable],
        "allow" => &[SslMode::Disable, SslMode::Prefer],
        "prefer" => &[SslMode::Prefer, SslMode::Disable],
        "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
        _ => {
            bail!("sslmode \"{mode}\" is none of disable, allow, prefer, require, verify-ca and verify-full")
        }
    };
    let mut builder = TlsConnector::builder();
    builder.disable_built_in_roots(!trusts_system);
    if is_socket || mode == "disable" {
        return Ok((MakeTlsConnector::new(builder.build()?), &[SslMode::Disable]));
    }

    builder.danger_accept_invalid_hostnames(mode != "verify-full");
    builder.use_sni(settings.get("sslsni") != Some("0"));
    builder.min_protocol_version(Some(match settings.get("ssl_min_protocol_version") {
        Some("TLSv1.3") => Protocol::Tlsv13,
        _ => Protocol::Tlsv12,
    }));
    // As in libpq, a root certificate that exists is checked in every mode.
    match settings.file("sslrootcert", ".postgresql/root.crt").filter(|path| path.exists()) {
        _ if trusts_system => ensure!(mode == "verify-full", "sslrootcert=system needs sslmode=verify-full"),
        Some(path) => add_roots(&mut builder, &path)?,
        None if mode.starts_with("verify") => {
            let path = settings.get("sslrootcert").unwrap_or("~/.postgresql/root.crt");
            bail!("sslmode={mode} needs a root certificate, and {path} does not exist; set sslrootcert")
        }
        None => _ = builder.danger_accept_invalid_certs(true),
    }
    if let Some(path) = settings.file("sslcert", ".postgresql/postgresql.crt").filter(|path| path.exists()) {
        let key = settings.file("sslkey", ".postgresql/postgresql.key").context("sslcert needs sslkey")?;
        let identity = Identity::from_pkcs8(&read(&path)?, &read(&key)?);
        builder.identity(identity.context("sslcert must be PEM, and sslkey PKCS #8 PEM without a password")?);
    }
    Ok((MakeTlsConnector::new(builder.build()?), attempts))
}

fn add_roots(builder: &mut TlsConnectorBuilder, path: &Path) -> Result<()> {
    let roots = Certificate::stack_from_pem(&read(path)?).unwrap_or_default();
    ensure!(!roots.is_empty(), "{} holds no PEM certificate", path.display());
    for root in roots {
        builder.add_root_certificate(root);
    }
    Ok(())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("could not read {}", path.display()))
}
