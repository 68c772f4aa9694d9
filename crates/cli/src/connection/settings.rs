//! Connection settings, from the connection string, then a service file, then the environment.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

use super::dsn::{self, Pairs};

/// Each keyword, and the variable that stands in for it.
const KEYWORDS: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("service", "PGSERVICE"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("user", "PGUSER"),
];

/// Checks that the driver cannot make. To go on without them would be less safe than the user asked.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
];

/// Keywords that the driver reads as libpq does.
pub const PASSED_ON: &[&str] = &[
    "channel_binding",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "options",
    "target_session_attrs",
];

type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

pub struct Settings {
    values: HashMap<String, String>,
    home: Option<PathBuf>,
}

impl Settings {
    pub fn gather(dsn: Option<&str>, environment: Environment) -> Result<Self> {
        let values = dsn::parse(dsn.unwrap_or_default())?.into_iter().collect();
        let mut settings = Self { values, home: environment("HOME").map(PathBuf::from) };
        if let Some(name) = settings.get("service").map(str::to_owned).or_else(|| environment("PGSERVICE")) {
            settings.add_defaults(settings.service(&name, environment)?);
        }
        let variables = KEYWORDS.iter().chain(UNSUPPORTED).filter(|(_, variable)| !variable.is_empty());
        settings
            .add_defaults(variables.filter_map(|(key, name)| Some((key.to_string(), environment(name)?))));

        for key in settings.values.keys().filter(|key| settings.get(key).is_some()) {
            let is_known =
                PASSED_ON.contains(&key.as_str()) || KEYWORDS.iter().any(|(known, _)| known == key);
            ensure!(is_known, "the connection option \"{key}\" is not supported");
        }
        ensure!(settings.get("gssencmode") != Some("require"), "GSSAPI encryption is not supported");
        Ok(settings)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The file that a setting names, or else one in the home folder.
    pub fn file(&self, key: &str, default: &str) -> Option<PathBuf> {
        self.get(key).map(PathBuf::from).or_else(|| Some(self.home.as_ref()?.join(default)))
    }

    fn add_defaults(&mut self, pairs: impl IntoIterator<Item = (String, String)>) {
        for (key, value) in pairs {
            self.values.entry(key).or_insert(value);
        }
    }

    fn service(&self, name: &str, environment: Environment) -> Result<Pairs> {
        let own = environment("PGSERVICEFILE").map(PathBuf::from);
        let own = own.or_else(|| Some(self.home.as_ref()?.join(".pg_service.conf")));
        let shared = PathBuf::from(environment("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into()));
        for path in own.into_iter().chain([shared.join("pg_service.conf")]) {
            let text = std::fs::read_to_string(path).unwrap_or_default();
            let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
            if lines.any(|line| line == format!("[{name}]")) {
                let pairs =
                    lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
                return Ok(pairs.map(|(key, value)| (key.trim().into(), value.trim().into())).collect());
            }
        }
        bail!("no service file defines \"{name}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::Settings;

    #[test]
    fn the_string_wins_over_the_service_and_that_over_the_environment() {
        let home = tempfile::tempdir().unwrap();
        let services = "[other]\nport=1\n[clinic]\n# port=2\nhost=service\nuser=service\n[last]\nport=3\n";
        std::fs::write(home.path().join(".pg_service.conf"), services).unwrap();
        let environment = |name: &str| match name {
            "HOME" => home.path().to_str().map(String::from),
            "PGHOST" | "PGUSER" | "PGPORT" => Some("environment".into()),
            _ => None,
        };
        let settings = Settings::gather(Some("service=clinic host=string"), &environment).unwrap();
        assert_eq!(
            ["host", "user", "port"].map(|key| settings.get(key).unwrap()),
            ["string", "service", "environment"]
        );
    }

    #[test]
    fn a_check_that_cannot_be_made_is_refused() {
        let environment = |name: &str| (name == "PGSSLCRL").then(|| "revoked.pem".to_owned());
        assert!(
            Settings::gather(None, &environment).is_err_and(|error| error.to_string().contains("sslcrl"))
        );
    }
}
