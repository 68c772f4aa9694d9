//! Bearer tokens: verified JWTs that name a PostgreSQL role.

mod keys;
mod signatures;

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use hyper::header::{AUTHORIZATION, HeaderMap, WWW_AUTHENTICATE};
use jsonwebtoken::Validation;
use jsonwebtoken::errors::ErrorKind;
use serde_json::Value;

use super::error::HttpError;
use super::log::Log;
use super::options::TokenOptions;
use super::read_file;
use keys::Key;

/// For an issuer whose clock is ahead. It applies to `nbf` alone: a token is never good past its `exp`.
const LEEWAY_SECONDS: f64 = 5.0;
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CACHED_TOKENS: usize = 1000;
const MAX_CACHED_TOKEN_BYTES: usize = 4096;

pub struct Bearer {
    pub role: String,
    /// As JSON.
    pub claims: String,
    /// In Unix seconds.
    validity: Range<f64>,
}

struct KeySet {
    list: Vec<Key>,
    /// The tokens that these keys have verified. Checking a signature can take as long as a search.
    cache: Mutex<HashMap<String, Arc<Bearer>>>,
}

struct KeyFile {
    read_at: Instant,
    bytes: Vec<u8>,
    keys: Arc<KeySet>,
}

pub struct Verifier {
    path: PathBuf,
    file: Mutex<KeyFile>,
    validation: Validation,
    role_claim: String,
}

impl Verifier {
    pub fn new(options: &TokenOptions) -> Result<Option<Self>> {
        let Some(path) = options.jwt_key.clone() else { return Ok(None) };
        signatures::install();
        let bytes = read_file(&path)?;
        let file = Mutex::new(KeyFile { read_at: Instant::now(), keys: keys_in(&path, &bytes)?, bytes });
        let mut validation = Validation::default();
        validation.set_required_spec_claims(&["iss", "aud"]);
        validation.set_issuer(options.jwt_issuer.as_slice());
        validation.set_audience(options.jwt_audience.as_slice());
        // `check_validity` checks the times instead: at each use of a cached token, and with fractions of a second.
        validation.validate_exp = false;
        Ok(Some(Self { path, file, validation, role_claim: options.jwt_role_claim.clone() }))
    }

    pub fn verify(&self, headers: &HeaderMap, log: &Log) -> Result<Arc<Bearer>, HttpError> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
            let error = HttpError::new(401, "login", "the request has no bearer token");
            return Err(error.with_header(WWW_AUTHENTICATE, "Bearer"));
        };
        let (token, keys) = (token.trim(), self.keys(log));
        let cache = || keys.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bearer) = cache().get(token) {
            return check_validity(&bearer.validity).map(|()| bearer.clone());
        }
        let bearer = Arc::new(self.bearer(token, &keys.list)?);
        if token.len() <= MAX_CACHED_TOKEN_BYTES {
            let mut cache = cache();
            if cache.len() == MAX_CACHED_TOKENS {
                cache.clear();
            }
            cache.insert(token.to_owned(), bearer.clone());
        }
        Ok(bearer)
    }

    fn bearer(&self, token: &str, keys: &[Key]) -> Result<Bearer, HttpError> {
        let claims = self.claims(token, keys).map_err(|error| unauthorized(&error))?;
        let time = |name: &str| {
            claims[name].as_f64().ok_or_else(|| unauthorized(&ErrorKind::MissingRequiredClaim(name.into())))
        };
        let start = if claims["nbf"].is_null() { 0.0 } else { time("nbf")? };
        let validity = start - LEEWAY_SECONDS..time("exp")?;
        check_validity(&validity)?;
        let name = &self.role_claim;
        let role = if name.starts_with('/') { claims.pointer(name) } else { claims.get(name) };
        match role.and_then(Value::as_str).filter(|role| !role.contains('\0')) {
            Some(role) => Ok(Bearer { role: role.to_owned(), claims: claims.to_string(), validity }),
            None => Err(HttpError::forbidden(format!("the token's claim \"{name}\" names no role"))),
        }
    }

    fn claims(&self, token: &str, keys: &[Key]) -> Result<Value, ErrorKind> {
        let header = jsonwebtoken::decode_header(token).map_err(|error| error.into_kind())?;
        let validation = Validation { algorithms: vec![header.alg], ..self.validation.clone() };
        for key in keys {
            let is_named = key.id.is_none() || header.kid.is_none() || key.id == header.kid;
            if is_named && key.algorithms.contains(&header.alg) {
                match jsonwebtoken::decode(token, &key.key, &validation).map_err(|error| error.into_kind()) {
                    Err(ErrorKind::InvalidSignature) => {}
                    outcome => return outcome.map(|token| token.claims),
                }
            }
        }
        Err(ErrorKind::InvalidSignature)
    }

    /// Keys are rotated by replacing the file. While the file is unusable, the previous keys stay.
    fn keys(&self, log: &Log) -> Arc<KeySet> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if file.read_at.elapsed() > RELOAD_INTERVAL {
            file.read_at = Instant::now();
            let bytes = read_file(&self.path).unwrap_or_default();
            if bytes != file.bytes {
                match keys_in(&self.path, &bytes) {
                    Ok(keys) => file.keys = keys,
                    Err(error) => log.note(&format!("keeping the old keys: {error:#}")),
                }
                file.bytes = bytes;
            }
        }
        file.keys.clone()
    }
}

fn check_validity(validity: &Range<f64>) -> Result<(), HttpError> {
    match UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64() {
        now if now >= validity.end => Err(unauthorized(&ErrorKind::ExpiredSignature)),
        now if now < validity.start => Err(unauthorized(&ErrorKind::ImmatureSignature)),
        _ => Ok(()),
    }
}

fn unauthorized(error: &ErrorKind) -> HttpError {
    let (code, reason) = match error {
        ErrorKind::ExpiredSignature => ("expired", "has expired".into()),
        ErrorKind::ImmatureSignature => ("security", "is not valid yet".into()),
        ErrorKind::InvalidSignature => ("security", "is not signed by a known key".into()),
        ErrorKind::InvalidIssuer => ("security", "is from another issuer".into()),
        ErrorKind::InvalidAudience => ("security", "is for another audience".into()),
        ErrorKind::MissingRequiredClaim(name) => ("security", format!("has no valid claim \"{name}\"")),
        _ => ("security", "is not a signed JWT".to_owned()),
    };
    HttpError::new(401, code, format!("the token {reason}"))
        .with_header(WWW_AUTHENTICATE, "Bearer error=\"invalid_token\"")
}

fn keys_in(path: &Path, bytes: &[u8]) -> Result<Arc<KeySet>> {
    let list = keys::parse(bytes).with_context(|| format!("{} is no key for tokens", path.display()))?;
    Ok(Arc::new(KeySet { list, cache: Mutex::default() }))
}
