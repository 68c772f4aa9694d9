//! `require_auth`: the authentication methods that a server may ask for.

use anyhow::{Result, ensure};

/// The name of each method, and its code in the server's authentication request. `oauth` would share the
/// code of SASL with SCRAM, but SCRAM is the only mechanism that the driver answers.
const METHODS: [(&str, Option<u32>); 7] = [
    ("none", Some(0)),
    ("password", Some(3)),
    ("md5", Some(5)),
    ("gss", Some(7)),
    ("sspi", Some(9)),
    ("scram-sha-256", Some(10)),
    ("oauth", None),
];

/// The message type, the length and the code.
const REQUEST_HEADER_BYTES: usize = 9;

/// `None` allows every method.
#[derive(Clone)]
pub struct AllowedMethods(Option<Vec<u32>>);

impl AllowedMethods {
    /// A list names either the allowed methods (`md5,none`) or the forbidden ones (`!md5,!none`).
    pub fn parse(list: Option<&str>) -> Result<Self> {
        let Some(list) = list else { return Ok(Self(None)) };
        let is_negated = list.starts_with('!');
        let mut listed = Vec::new();
        for item in list.split(',') {
            ensure!(
                item.starts_with('!') == is_negated,
                "require_auth cannot mix methods with and without \"!\""
            );
            let name = item.strip_prefix('!').unwrap_or(item);
            ensure!(METHODS.iter().any(|(known, _)| *known == name), "require_auth has no method \"{name}\"");
            listed.push(name);
        }
        let allowed = METHODS.iter().filter(|(name, _)| listed.contains(name) != is_negated);
        Ok(Self(Some(allowed.filter_map(|(_, code)| *code).collect())))
    }

    pub fn check(&self) -> Option<RequestCheck> {
        self.0.clone().map(|allowed| RequestCheck { allowed, header: Vec::new() })
    }
}

/// Inspects the server's first message before the driver can answer it with a password. One message is enough:
/// the driver fails if a server changes the method afterwards, or leaves SCRAM unfinished.
pub struct RequestCheck {
    allowed: Vec<u32>,
    header: Vec<u8>,
}

impl RequestCheck {
    /// Takes the next bytes from the server.
    pub fn inspect(&mut self, bytes: &[u8]) -> Result<(), String> {
        self.header.extend(bytes.iter().take(REQUEST_HEADER_BYTES - self.header.len()));
        let [b'R', _, _, _, _, a, b, c, d] = self.header[..] else { return Ok(()) };
        let code = u32::from_be_bytes([a, b, c, d]);
        if self.allowed.contains(&code) {
            return Ok(());
        }
        let name = METHODS.iter().find(|(_, known)| *known == Some(code)).map_or("unknown", |(name, _)| name);
        Err(format!(
            "the server chose the authentication method \"{name}\", which require_auth does not allow"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::AllowedMethods;

    #[test]
    fn a_request_is_recognised_however_it_is_split() {
        let cleartext_request = b"R\0\0\0\x08\0\0\0\x03";
        for (list, is_allowed) in
            [("password,md5", true), ("!md5", true), ("md5", false), ("!password", false)]
        {
            for size in 1..=cleartext_request.len() {
                let mut check = AllowedMethods::parse(Some(list)).unwrap().check().unwrap();
                let outcome = cleartext_request.chunks(size).try_for_each(|bytes| check.inspect(bytes));
                assert_eq!(outcome.is_ok(), is_allowed, "{list} in chunks of {size}");
            }
        }
    }
}
