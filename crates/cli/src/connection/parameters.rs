//! The settings, checked and typed. A wrong value is refused here, before any host is tried.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::authentication::AllowedMethods;
use super::hosts::{Host, SocketOptions};
use super::password;
use super::settings::Settings;
use super::tls::TlsOptions;

/// The values of `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
pub enum SessionKind {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
}

pub struct Parameters {
    pub hosts: Vec<Host>,
    /// `load_balance_hosts=random`.
    pub shuffles_hosts: bool,
    /// Every host is tried for the first kind before any is tried for the next.
    pub session_kinds: &'static [SessionKind],
    pub socket: SocketOptions,
    pub tls: TlsOptions,
    pub allowed_methods: AllowedMethods,
    /// What the driver needs for the startup message and for authentication, except the password.
    pub startup: Config,
    password: Option<String>,
    password_file: Option<PathBuf>,
}

impl Parameters {
    pub fn new(settings: &Settings) -> Result<Self> {
        use SessionKind::{Any, Primary, ReadOnly, ReadWrite, Standby};
        const SESSION_KINDS: &[(&str, &[SessionKind])] = &[
            ("any", &[Any]),
            ("read-write", &[ReadWrite]),
            ("read-only", &[ReadOnly]),
            ("primary", &[Primary]),
            ("standby", &[Standby]),
            ("prefer-standby", &[Standby, Any]),
        ];
        let needs_gss =
            settings.choice("gssencmode", &[("disable", false), ("prefer", false), ("require", true)]);
        ensure!(needs_gss? != Some(true), "gssencmode=require: GSSAPI encryption is not supported");
        ensure!(
            settings.get("min_protocol_version").is_none_or(|version| version == "3.0"),
            "min_protocol_version: only protocol 3.0 is supported"
        );
        let shuffles_hosts =
            settings.choice("load_balance_hosts", &[("disable", false), ("random", true)])?;
        Ok(Self {
            hosts: Host::list(settings)?,
            shuffles_hosts: shuffles_hosts.unwrap_or(false),
            session_kinds: settings.choice("target_session_attrs", SESSION_KINDS)?.unwrap_or(&[Any]),
            socket: SocketOptions::new(settings)?,
            tls: TlsOptions::new(settings)?,
            allowed_methods: AllowedMethods::parse(settings.get("require_auth"))?,
            startup: startup_config(settings)?,
            password: settings.get("password").map(str::to_owned),
            password_file: settings.file("passfile", ".pgpass"),
        })
    }

    pub fn password_for(&self, host: &Host) -> Option<String> {
        self.password.clone().or_else(|| {
            let (database, user) = (self.startup.get_dbname()?, self.startup.get_user()?);
            let wanted = [host.name_in_password_file(), &host.port.to_string(), database, user];
            password::from_file(self.password_file.as_ref()?, wanted)
        })
    }
}

fn startup_config(settings: &Settings) -> Result<Config> {
    const BINDINGS: &[(&str, ChannelBinding)] = &[
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    let of_account = || uzers::get_effective_username()?.into_string().ok();
    let user = settings.get("user").map(str::to_owned).or_else(of_account);
    let user = user.context("this account has no user name; set PGUSER")?;
    let application = settings.get("application_name").or(settings.get("fallback_application_name"));
    let mut config = Config::new();
    config
        .user(&user)
        .dbname(settings.get("dbname").unwrap_or(&user))
        .application_name(application.unwrap_or("fhir-ext"))
        .channel_binding(settings.choice("channel_binding", BINDINGS)?.unwrap_or(ChannelBinding::Prefer));
    if let Some(options) = settings.get("options") {
        config.options(options);
    }
    Ok(config)
}
