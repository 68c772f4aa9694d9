//! Signs JWTs as an identity provider does, without the crate that `fhir-ext` reads them with.

use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openssl::bn::BigNumContext;
use openssl::ec::{EcGroup, EcKey, PointConversionForm};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::RsaPssSaltlen;
use serde_json::{Value, json};

pub struct Signer {
    /// Such as `RS256`.
    pub algorithm: &'static str,
    id: Option<String>,
    pub key: PKey<Private>,
    /// What verifies its tokens: a PEM public key, or the secret.
    pub public: String,
}

impl Signer {
    pub fn shared(secret: &str) -> Self {
        Self {
            algorithm: "HS256",
            id: None,
            key: PKey::hmac(secret.as_bytes()).unwrap(),
            public: secret.into(),
        }
    }

    pub fn generate(algorithm: &'static str) -> Self {
        let on_curve = |curve| PKey::from_ec_key(EcKey::generate(&EcGroup::from_curve_name(curve).unwrap())?);
        let key = match algorithm {
            "ES256" => on_curve(Nid::X9_62_PRIME256V1),
            "ES384" => on_curve(Nid::SECP384R1),
            "EdDSA" => PKey::generate_ed25519(),
            _ => Rsa::generate(2048).and_then(PKey::from_rsa),
        }
        .unwrap();
        Self {
            algorithm,
            id: None,
            public: String::from_utf8(key.public_key_to_pem().unwrap()).unwrap(),
            key,
        }
    }

    /// From now on its tokens name the key by `id`.
    pub fn jwk(&mut self, id: &str) -> Value {
        self.id = Some(id.into());
        match self.key.id() {
            Id::RSA => {
                let key = self.key.rsa().unwrap();
                json!({"kid": id, "kty": "RSA", "n": encode(key.n().to_vec()), "e": encode(key.e().to_vec())})
            }
            Id::EC => {
                let (key, mut context) = (self.key.ec_key().unwrap(), BigNumContext::new().unwrap());
                let point =
                    key.public_key().to_bytes(key.group(), PointConversionForm::UNCOMPRESSED, &mut context);
                let point = point.unwrap();
                let (x, y) = point[1..].split_at(point.len() / 2);
                json!({"kid": id, "kty": "EC", "crv": format!("P-{}", self.key.bits()), "x": encode(x), "y": encode(y)})
            }
            Id::ED25519 => {
                json!({"kid": id, "kty": "OKP", "crv": "Ed25519", "x": encode(self.key.raw_public_key().unwrap())})
            }
            _ => json!({"kid": id, "kty": "oct", "k": encode(&self.public)}),
        }
    }

    /// A null among `changes` removes that claim.
    pub fn sign(&self, role: &str, changes: Value) -> String {
        let mut claims =
            json!({"iss": "login", "aud": ["clinic", "other"], "exp": now() as u64 + 600, "role": role});
        let members = claims.as_object_mut().unwrap();
        members.extend(changes.as_object().unwrap().clone());
        members.retain(|_, value| !value.is_null());
        let mut header = json!({"typ": "JWT", "alg": self.algorithm});
        if let Some(id) = &self.id {
            header["kid"] = json!(id);
        }
        let message = [header, claims].map(|part| encode(part.to_string())).join(".");
        format!("{message}.{}", encode(self.signature(message.as_bytes())))
    }

    pub fn token(&self, role: &str) -> String {
        self.sign(role, json!({}))
    }

    fn signature(&self, message: &[u8]) -> Vec<u8> {
        let (family, bits) = self.algorithm.split_at(2);
        let mut signer = match MessageDigest::from_name(&format!("SHA{bits}")) {
            Some(digest) => openssl::sign::Signer::new(digest, &self.key),
            None => openssl::sign::Signer::new_without_digest(&self.key),
        }
        .unwrap();
        if family == "PS" {
            signer.set_rsa_padding(Padding::PKCS1_PSS).unwrap();
            signer.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH).unwrap();
        }
        let signature = signer.sign_oneshot_to_vec(message).unwrap();
        if family != "ES" {
            return signature;
        }
        let (numbers, size) = (EcdsaSig::from_der(&signature).unwrap(), self.key.bits() as i32 / 8);
        [numbers.r(), numbers.s()].map(|number| number.to_vec_padded(size).unwrap()).concat()
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn now() -> f64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}
