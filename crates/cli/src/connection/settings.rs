//! Connection settings as text: from the connection string, then a service file, then the environment.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use uzers::os::unix::UserExt;

use super::{dsn, service};

/// The keywords of libpq 15 to 18 that are accepted, each with its environment variable. Any other keyword is
/// refused, so a check that a later libpq adds is never left out silently.
const KEYWORDS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
    // These have no effect: a session is always UTF-8 in protocol 3.0, without GSSAPI or TLS compression.
    ("client_encoding", None),
    ("gssdelegation", None),
    ("gsslib", None),
    ("krbsrvname", None),
    ("max_protocol_version", None),
    ("sslcompression", None),
];

type Environment<'a> = &'a dyn Fn(&str) -> Option<OsString>;

pub struct Settings {
    values: BTreeMap<String, String>,
    home: Option<PathBuf>,
}

impl Settings {
    pub fn gather(dsn: Option<&str>, environment: Environment) -> Result<Self> {
        let variable = |name: &str| {
            let value = environment(name).map(OsString::into_string).transpose();
            value.map_err(|_| anyhow!("the environment variable {name} is not UTF-8"))
        };
        let values = dsn::parse(dsn.unwrap_or_default())?.into_iter().collect();
        let mut settings = Self { values, home: home_folder(environment) };

        if let Some(name) = settings.get("service").map(str::to_owned).or(variable("PGSERVICE")?) {
            for (key, value) in service::find(&name, settings.home.as_deref(), environment)? {
                settings.set_default(&key, Some(value));
            }
        }
        for (key, name) in KEYWORDS {
            if let Some(name) = name.filter(|_| !settings.values.contains_key(*key)) {
                settings.set_default(key, variable(name)?);
            }
        }
        if variable("PGREQUIRESSL")?.is_some_and(|value| value.starts_with('1')) {
            settings.set_default("sslmode", Some("require".into()));
        }

        for (key, value) in settings.values.iter().filter(|(_, value)| !value.is_empty()) {
            let is_known = KEYWORDS.iter().any(|(known, _)| known == key);
            ensure!(is_known, "the connection option \"{key}\" is not supported");
            ensure!(!value.contains('\0'), "the connection option \"{key}\" holds a zero byte");
        }
        Ok(settings)
    }

    /// An empty value counts as none.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The meaning of a setting that takes one of a few words. As in libpq, an empty value is an error:
    /// `PGSSLMODE=$UNSET` must not pass for the default.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let meaning = |value: &String| {
            let found = choices.iter().find(|(word, _)| word == value).map(|(_, meaning)| *meaning);
            let words = || Vec::from_iter(choices.iter().map(|(word, _)| *word)).join(", ");
            found.with_context(|| format!("{key} \"{value}\" is none of: {}", words()))
        };
        self.values.get(key).map(meaning).transpose()
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>> {
        let parse = |value: &str| {
            value.trim().parse().map_err(|_| anyhow!("{key} \"{value}\" is not a valid number"))
        };
        self.get(key).map(parse).transpose()
    }

    /// The file that a setting names, or else `default` in the home folder.
    pub fn file(&self, key: &str, default: &str) -> Option<PathBuf> {
        self.get(key).map(PathBuf::from).or_else(|| self.in_home(default))
    }

    pub fn in_home(&self, name: impl AsRef<Path>) -> Option<PathBuf> {
        Some(self.home.as_ref()?.join(name))
    }

    fn set_default(&mut self, key: &str, value: Option<String>) {
        if let Some(value) = value {
            self.values.entry(key.to_owned()).or_insert(value);
        }
    }
}

/// Service managers and cron may start a program without `HOME`. libpq then asks the user database.
fn home_folder(environment: Environment) -> Option<PathBuf> {
    let of_account = || Some(uzers::get_user_by_uid(uzers::get_effective_uid())?.home_dir().to_owned());
    environment("HOME").filter(|home| !home.is_empty()).map(PathBuf::from).or_else(of_account)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;
    use std::os::unix::ffi::OsStringExt;

    use super::Settings;

    #[test]
    fn the_string_wins_over_the_service_and_that_over_the_environment() {
        let home = tempfile::tempdir().unwrap();
        let services = "[other]\nport=1\n[clinic]\n# port=2\nhost=service\nuser=service\n[last]\nport=3\n";
        std::fs::write(home.path().join(".pg_service.conf"), services).unwrap();
        let environment = |name: &str| match name {
            "HOME" => Some(home.path().into()),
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
    fn a_variable_that_is_not_utf_8_is_refused() {
        let environment = |name: &str| (name == "PGSSLROOTCERT").then(|| OsString::from_vec(vec![0xe9]));
        let error = Settings::gather(None, &environment).err().unwrap();
        assert!(error.to_string().contains("PGSSLROOTCERT"));
    }
}
