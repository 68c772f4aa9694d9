//! Bearer tokens: verified JWTs that name a PostgreSQL role.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hyper::header::{AUTHORIZATION, HeaderMap, WWW_AUTHENTICATE};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;

use super::log::Log;
use super::options::TokenOptions;
use super::read_file;
use super::refusal::Refusal;

/// For an issuer whose clock is ahead. It applies to `nbf` alone: a token is never good past its `exp`.
const LEEWAY_SECONDS: u64 = 5;
const MIN_SECRET_BYTES: usize = 32;
const REREAD_TIME: Duration = Duration::from_secs(1);

pub struct Bearer {
    pub role: String,
    /// As JSON.
    pub claims: String,
}

struct Key {
    id: Option<String>,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
}

struct KeyFile {
    read_at: Instant,
    bytes: Vec<u8>,
    keys: Arc<[Key]>,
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
        let bytes = read_file(&path)?;
        let file = Mutex::new(KeyFile { read_at: Instant::now(), keys: keys_in(&path, &bytes)?, bytes });
        let mut validation = Validation::default();
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(options.jwt_issuer.as_slice());
        validation.set_audience(options.jwt_audience.as_slice());
        (validation.leeway, validation.reject_tokens_expiring_in_less_than) =
            (LEEWAY_SECONDS, LEEWAY_SECONDS);
        validation.validate_nbf = true;
        Ok(Some(Self { path, file, validation, role_claim: options.jwt_role_claim.clone() }))
    }

    pub fn verify(&self, headers: &HeaderMap, log: &Log) -> Result<Bearer, Refusal> {
        let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
            let refusal = Refusal::new(401, "login", "the request has no bearer token");
            return Err(refusal.with_header(WWW_AUTHENTICATE, "Bearer"));
        };
        let claims = self.claims(token.trim(), log).map_err(|fault| unauthorized(&fault))?;
        let name = &self.role_claim;
        let role = if name.starts_with('/') { claims.pointer(name) } else { claims.get(name) };
        match role.and_then(Value::as_str).filter(|role| !role.contains('\0')) {
            Some(role) => Ok(Bearer { role: role.to_owned(), claims: claims.to_string() }),
            None => Err(Refusal::forbidden(format!("the token's claim \"{name}\" names no role"))),
        }
    }

    fn claims(&self, token: &str, log: &Log) -> Result<Value, ErrorKind> {
        let header = jsonwebtoken::decode_header(token).map_err(|error| error.into_kind())?;
        let validation = Validation { algorithms: vec![header.alg], ..self.validation.clone() };
        for key in self.keys(log).iter() {
            let is_named = key.id.is_none() || header.kid.is_none() || key.id == header.kid;
            if is_named && key.algorithms.contains(&header.alg) {
                match jsonwebtoken::decode(token, &key.key, &validation).map_err(|error| error.into_kind()) {
                    Err(ErrorKind::InvalidSignature | ErrorKind::InvalidEcdsaKey) => {}
                    outcome => return outcome.map(|token| token.claims),
                }
            }
        }
        Err(ErrorKind::InvalidSignature)
    }

    /// Keys are rotated by replacing the file. While it is unusable, the last ones stay.
    fn keys(&self, log: &Log) -> Arc<[Key]> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if file.read_at.elapsed() > REREAD_TIME {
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

fn unauthorized(fault: &ErrorKind) -> Refusal {
    let (code, reason) = match fault {
        ErrorKind::ExpiredSignature => ("expired", "has expired".into()),
        ErrorKind::ImmatureSignature => ("security", "is not valid yet".into()),
        ErrorKind::InvalidSignature => ("security", "is not signed by a known key".into()),
        ErrorKind::InvalidIssuer => ("security", "is from another issuer".into()),
        ErrorKind::InvalidAudience => ("security", "is for another audience".into()),
        ErrorKind::MissingRequiredClaim(name) => ("security", format!("lacks the claim \"{name}\"")),
        _ => ("security", "is not a signed JWT".to_owned()),
    };
    Refusal::new(401, code, format!("the token {reason}"))
        .with_header(WWW_AUTHENTICATE, "Bearer error=\"invalid_token\"")
}

/// What is public must never pass for a shared secret, so a secret is one word that looks like no key.
fn keys_in(path: &Path, bytes: &[u8]) -> Result<Arc<[Key]>> {
    let parse = || {
        let text =
            std::str::from_utf8(bytes).context("it is not text")?.trim_start_matches('\u{feff}').trim();
        if text.starts_with(['{', '[']) {
            return key_set(serde_json::from_str(text)?);
        }
        let key = if text.contains("-----BEGIN") {
            ensure!(!text.contains("PRIVATE KEY"), "it holds a private key; give the public one");
            let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
            readers
                .iter()
                .find_map(|read| read(bytes).ok())
                .context("it is no RSA, EC or Ed25519 public key")?
        } else {
            // Base64 of a public key's DER form begins in one of these ways.
            let is_key = ["MII", "MIG", "MFkw", "MHYw", "MCow"].iter().any(|start| text.starts_with(start));
            ensure!(!is_key, "it looks like a public key without its BEGIN and END lines");
            ensure!(
                text.len() >= MIN_SECRET_BYTES && !text.contains(char::is_whitespace),
                "a shared secret is one word of at least {MIN_SECRET_BYTES} characters"
            );
            DecodingKey::from_secret(text.as_bytes())?
        };
        Ok(vec![Key { id: None, algorithms: key.family().algorithms().to_vec(), key }])
    };
    Ok(parse().with_context(|| format!("{} is no key for tokens", path.display()))?.into())
}

/// A provider's set may also hold keys for encryption, and of kinds that are unknown here.
fn key_set(set: Value) -> Result<Vec<Key>> {
    let usable = |member: &Value| {
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(member.clone()).ok()?).ok()?;
        let mut algorithms = key.family().algorithms().to_vec();
        if let Some(name) = member["alg"].as_str() {
            algorithms.retain(|algorithm| name.parse().is_ok_and(|named: Algorithm| named == *algorithm));
        }
        let id = member["kid"].as_str().map(str::to_owned);
        (member["use"] != "enc" && !algorithms.is_empty()).then_some(Key { id, algorithms, key })
    };
    let members = set["keys"].as_array().map_or(std::slice::from_ref(&set), Vec::as_slice);
    match Vec::from_iter(members.iter().filter_map(usable)) {
        keys if keys.is_empty() => bail!("it holds no key for signatures"),
        keys => Ok(keys),
    }
}
