//! Verifies the signatures of JWTs with OpenSSL, which `fhir-ext` links for TLS anyway.

use std::sync::LazyLock;

use anyhow::{Result, bail, ensure};
use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind, signature};
use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::ecdsa::EcdsaSig;
use openssl::hash::{MessageDigest, hash};
use openssl::memcmp;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey};
use openssl::rsa::{Padding, Rsa};
use openssl::sign::{RsaPssSaltlen, Signer, Verifier};

/// Makes `jsonwebtoken` use this module.
pub fn install() {
    static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(|| CryptoProvider {
        signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
        verifier_factory: |&algorithm, key| Ok(Box::new(OpenSslVerifier { algorithm, key: key.clone() })),
        key_utils: KeyUtils::new_unimplemented(),
    });
    // The only failure is that it is installed already.
    let _ = PROVIDER.install_default();
}

struct OpenSslVerifier {
    algorithm: Algorithm,
    key: DecodingKey,
}

impl JwtVerifier for OpenSslVerifier {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

impl signature::Verifier<Vec<u8>> for OpenSslVerifier {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), signature::Error> {
        match is_valid(self.algorithm, &self.key, message, signature) {
            Ok(true) => Ok(()),
            Ok(false) | Err(_) => Err(signature::Error::new()),
        }
    }
}

fn is_valid(algorithm: Algorithm, key: &DecodingKey, message: &[u8], signature: &[u8]) -> Result<bool> {
    use Algorithm::{ES256, ES384, EdDSA, HS256, HS384, HS512, PS256, PS384, PS512, RS256, RS384, RS512};
    // Otherwise a token could have a public key used as an HMAC secret.
    ensure!(key.family().algorithms().contains(&algorithm), "the key is for other algorithms");
    let digest = match algorithm {
        HS256 | RS256 | PS256 | ES256 => MessageDigest::sha256(),
        HS384 | RS384 | PS384 | ES384 => MessageDigest::sha384(),
        _ => MessageDigest::sha512(),
    };
    match (algorithm, key.kind()) {
        (HS256 | HS384 | HS512, DecodingKeyKind::SecretOrDer(secret)) => {
            let key = PKey::hmac(secret)?;
            let expected = Signer::new(digest, &key)?.sign_oneshot_to_vec(message)?;
            Ok(expected.len() == signature.len() && memcmp::eq(&expected, signature))
        }
        (RS256 | RS384 | RS512 | PS256 | PS384 | PS512, DecodingKeyKind::RsaModulusExponent { n, e }) => {
            let key =
                PKey::from_rsa(Rsa::from_public_components(BigNum::from_slice(n)?, BigNum::from_slice(e)?)?)?;
            let mut verifier = Verifier::new(digest, &key)?;
            if matches!(algorithm, PS256 | PS384 | PS512) {
                verifier.set_rsa_padding(Padding::PKCS1_PSS)?;
                verifier.set_rsa_pss_saltlen(RsaPssSaltlen::DIGEST_LENGTH)?;
            }
            Ok(verifier.verify_oneshot(signature, message)?)
        }
        (ES256 | ES384, DecodingKeyKind::SecretOrDer(point)) => {
            let curve = if algorithm == ES256 { Nid::X9_62_PRIME256V1 } else { Nid::SECP384R1 };
            let (curve, mut context) = (EcGroup::from_curve_name(curve)?, BigNumContext::new()?);
            let point = EcPoint::from_bytes(&curve, point, &mut context)?;
            let key = EcKey::from_public_key(&curve, &point)?;
            // The signature is r and then s. On both curves, each is as long as the hash.
            ensure!(signature.len() == 2 * digest.size(), "the signature has the wrong length");
            let (r, s) = signature.split_at(digest.size());
            let signature =
                EcdsaSig::from_private_components(BigNum::from_slice(r)?, BigNum::from_slice(s)?)?;
            Ok(signature.verify(&hash(digest, message)?, &key)?)
        }
        (EdDSA, DecodingKeyKind::SecretOrDer(bytes)) => {
            let key = PKey::public_key_from_raw_bytes(bytes, Id::ED25519)?;
            Ok(Verifier::new_without_digest(&key)?.verify_oneshot(signature, message)?)
        }
        _ => bail!("the algorithm is not supported"),
    }
}
