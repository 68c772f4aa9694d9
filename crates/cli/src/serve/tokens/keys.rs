//! Reads the file of `--jwt-key`: a JWKS, a PEM public key or certificate, or a shared secret.

use anyhow::{Context, Result, bail, ensure};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use openssl::bn::BigNumContext;
use openssl::ec::PointConversionForm;
use openssl::pkey::{Id, PKey};
use openssl::rsa::Rsa;
use openssl::x509::X509;
use serde_json::Value;

/// Anyone who has a token can try secrets against it offline, so a short secret is refused.
const MIN_SECRET_BYTES: usize = 32;

pub struct Key {
    /// The `kid` of a JWK.
    pub id: Option<String>,
    pub algorithms: Vec<Algorithm>,
    pub key: DecodingKey,
}

pub fn parse(bytes: &[u8]) -> Result<Vec<Key>> {
    let text = str::from_utf8(bytes).context("it is not text")?.trim_start_matches('\u{feff}').trim();
    if text.starts_with(['{', '[']) {
        return key_set(&serde_json::from_str(text)?);
    }
    let key = if text.contains("-----BEGIN") {
        ensure!(!text.contains("PRIVATE KEY"), "it holds a private key; give the public one");
        public_key(text).ok().context("it is no RSA, EC or Ed25519 public key")?
    } else {
        shared_secret(text)?
    };
    Ok(vec![Key { id: None, algorithms: key.family().algorithms().to_vec(), key }])
}

fn public_key(pem: &str) -> Result<DecodingKey> {
    // OpenSSL wants no indentation, which a key that was pasted from YAML may have.
    let pem =
        Vec::from_iter(pem.lines().map(str::trim).filter(|line| !line.is_empty())).join("\n").into_bytes();
    let key = PKey::public_key_from_pem(&pem)
        .or_else(|_| Rsa::public_key_from_pem_pkcs1(&pem).and_then(PKey::from_rsa))
        .or_else(|_| X509::from_pem(&pem)?.public_key())?;
    Ok(match key.id() {
        Id::RSA => {
            let key = key.rsa()?;
            DecodingKey::from_rsa_raw_components(&key.n().to_vec(), &key.e().to_vec())
        }
        Id::EC => {
            let (key, mut context) = (key.ec_key()?, BigNumContext::new()?);
            let point =
                key.public_key().to_bytes(key.group(), PointConversionForm::UNCOMPRESSED, &mut context)?;
            DecodingKey::from_ec_der(&point)
        }
        Id::ED25519 => DecodingKey::from_ed_der(&key.raw_public_key()?),
        _ => bail!("another kind of key"),
    })
}

/// A public key must never pass for a secret, since anyone could then sign tokens with it.
fn shared_secret(text: &str) -> Result<DecodingKey> {
    // Base64 of a public key's DER form begins in one of these ways.
    let is_key = ["MII", "MIG", "MFkw", "MHYw", "MCow"].iter().any(|start| text.starts_with(start));
    ensure!(!is_key, "it looks like a public key without its BEGIN and END lines");
    ensure!(
        text.len() >= MIN_SECRET_BYTES && !text.contains(char::is_whitespace),
        "a shared secret is one word of at least {MIN_SECRET_BYTES} characters"
    );
    Ok(DecodingKey::from_secret(text.as_bytes())?)
}

/// An identity provider's set may also hold keys for encryption, and keys of unknown kinds. Those are left out.
fn key_set(set: &Value) -> Result<Vec<Key>> {
    let usable = |member: &Value| {
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(member.clone()).ok()?).ok()?;
        let mut algorithms = key.family().algorithms().to_vec();
        if let Some(name) = member["alg"].as_str() {
            algorithms.retain(|algorithm| name.parse().is_ok_and(|named: Algorithm| named == *algorithm));
        }
        let id = member["kid"].as_str().map(str::to_owned);
        (member["use"] != "enc" && !algorithms.is_empty()).then_some(Key { id, algorithms, key })
    };
    let members = set["keys"].as_array().map_or(std::slice::from_ref(set), Vec::as_slice);
    let keys = Vec::from_iter(members.iter().filter_map(usable));
    ensure!(!keys.is_empty(), "it holds no key for signatures");
    for secret in keys.iter().filter(|key| key.key.family() == AlgorithmFamily::Hmac) {
        ensure!(
            secret.key.try_get_as_bytes()?.len() >= MIN_SECRET_BYTES,
            "a shared secret (\"kty\": \"oct\") has at least {MIN_SECRET_BYTES} bytes, once decoded"
        );
    }
    Ok(keys)
}
