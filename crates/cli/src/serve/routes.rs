//! Which store a request is for, and the base URL of its links.

use anyhow::{Result, anyhow, ensure};
use fhir_core::error::quoted;
use hyper::header::{HeaderMap, HeaderName};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;
use url::Url;

use super::error::HttpError;
use super::options::{Options, web_url};
use crate::connection::Client;

pub struct Routes {
    base: Option<Url>,
    /// The store for a request that names none.
    default: Option<String>,
    listed: Vec<String>,
    pub header: Option<HeaderName>,
}

pub struct Route<'a> {
    pub store: &'a str,
    pub base_url: String,
    /// What follows the base URL and its slash, without the query.
    pub path: &'a str,
}

impl Routes {
    /// Fails if a store does not exist.
    pub fn new(options: &Options, store: Option<&str>, client: &mut Client, schema: &str) -> Result<Self> {
        // Until a function has loaded the library, the server does not know the settings' defaults.
        let settings = format!(
            "SELECT pg_catalog.current_setting('fhir.store'), pg_catalog.current_setting('fhir.base_url')
             FROM {schema}.fhir_path('{{\"resourceType\": \"Patient\", \"id\": \"a\"}}', 'id')"
        );
        let settings = client.query_one(&settings, &[])?;
        let mut base = options.base_url.clone();
        if let Some(text) =
            settings.get::<_, Option<&str>>(1).filter(|text| base.is_none() && !text.is_empty())
        {
            base = Some(web_url(text).map_err(|error| anyhow!("the server's fhir.base_url: {error}"))?);
        }
        let default = store.or(options.stores.is_empty().then(|| settings.get(0))).map(str::to_owned);
        let routes =
            Self { base, default, listed: options.stores.clone(), header: options.store_header.clone() };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
        for name in &routes.listed {
            ensure!(
                name.chars().all(is_plain),
                "--stores: {} needs letters, digits, _ and - only",
                quoted(name)
            );
        }
        let probe =
            format!("SELECT {schema}.fhir_t() WHERE pg_catalog.set_config('fhir.store', $1, true) = $1");
        for store in routes.stores() {
            match client.query(&probe, &[(&store, Type::TEXT)]) {
                // With tokens, the shim's own role needs no right.
                Err(error) if error.code() != Some(&SqlState::INSUFFICIENT_PRIVILEGE) => Err(error)?,
                _ => {}
            }
        }
        Ok(routes)
    }

    pub fn stores(&self) -> impl Iterator<Item = &str> {
        let unlisted = self.default.iter().filter(|name| !self.listed.contains(name));
        self.listed.iter().chain(unlisted).map(String::as_str)
    }

    pub fn public_url(&self) -> Option<&Url> {
        self.base.as_ref()
    }

    /// The path without its first slash, and without the base URL's path, which a proxy may or may not have removed.
    pub fn relative<'a>(&self, path: &'a str) -> &'a str {
        let below_base = self.base.as_ref().and_then(|base| below(path, base.path().trim_end_matches('/')));
        below_base.or_else(|| below(path, "")).unwrap_or(path)
    }

    /// `path` is relative, and `origin` is the request's own.
    pub fn find<'a>(
        &'a self,
        path: &'a str,
        headers: &HeaderMap,
        origin: &str,
    ) -> Result<Route<'a>, HttpError> {
        let unknown = |message| HttpError::new(404, "not-found", message);
        let mut picked = None;
        if let Some(header) = &self.header {
            let mut values = headers.get_all(header).iter();
            if let Some(value) = values.next() {
                let store =
                    self.listed.iter().find(|name| value == *name).filter(|_| values.next().is_none());
                picked = Some((
                    store.ok_or_else(|| unknown(format!("{header} names no store of this server")))?,
                    path,
                ));
            }
        } else {
            picked = self.listed.iter().find_map(|name| Some((name, below(path, name)?)));
        }
        let (store, path) = picked.or(self.default.as_ref().map(|name| (name, path))).ok_or_else(|| {
            unknown(match &self.header {
                Some(header) => format!("the header {header} must name a store"),
                None => "the path must begin with the name of a store".to_owned(),
            })
        })?;
        Ok(Route { store, base_url: self.base_url(store, origin), path })
    }

    /// Empty when neither a base URL nor an origin is known, which makes links relative.
    pub fn base_url(&self, store: &str, origin: &str) -> String {
        let base = self.base.as_ref().map_or(origin, |base| base.as_str().trim_end_matches('/'));
        let is_prefix = self.header.is_none() && self.listed.iter().any(|name| name == store);
        if is_prefix && !base.is_empty() { format!("{base}/{store}") } else { base.to_owned() }
    }
}

/// The rest of `path` if it begins with the whole segments of `prefix`: `/fhir/a` is below `/fhir`, `/fhirs` is not.
pub fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    let rest = path.strip_prefix(prefix)?;
    rest.strip_prefix('/').or(rest.is_empty().then_some(rest))
}
