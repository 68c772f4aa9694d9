//! The `_page` token: which state of the store a result comes from, and how far it has been read.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::packed::bytes::{Reader, Writer};
use crate::packed::hash;
use crate::{Error, Result};

const FORMAT: u8 = 1;

/// A state of the store, given by the transactions that are visible in it. Unlike a PostgreSQL snapshot, it
/// outlives its transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogicalSnapshot {
    /// The greatest `t` that is visible.
    pub t: i64,
    /// The lower `t`s whose transactions had not finished, in order. They are not visible.
    pub undecided: Vec<i64>,
    /// The `tx` of the reader's own transaction, if that had written.
    pub own: Option<i64>,
    /// The instant of the newest version that the reader's transaction had written. Its later versions are not
    /// visible.
    pub own_until: i64,
}

impl LogicalSnapshot {
    pub fn at(t: i64) -> Self {
        Self { t, ..Self::default() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub snapshot: LogicalSnapshot,
    /// The sort key of the last row before this page.
    pub after: Vec<u8>,
}

impl Page {
    pub fn new(snapshot: LogicalSnapshot, after: Vec<u8>) -> Self {
        Self { snapshot, after }
    }

    pub fn encode(&self) -> String {
        let LogicalSnapshot { t, undecided, own, own_until } = &self.snapshot;
        let mut out = Writer::default();
        out.byte(FORMAT).word(*t).word(own.unwrap_or(0)).word(*own_until).sized(&self.after);
        undecided.iter().for_each(|t| _ = out.word(*t));
        let mut bytes = out.into_bytes();
        bytes.extend(checksum(&bytes));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn decode(token: &str) -> Result<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        let intact = bytes
            .split_last_chunk()
            .filter(|(body, sum)| body.first() == Some(&FORMAT) && checksum(body) == **sum);
        let (body, _) = intact.ok_or_else(|| {
            Error::invalid("the page token is damaged").with_hint("Follow a Bundle's next link as it is.")
        })?;
        let mut body = Reader(&body[1..]);
        let (t, own, own_until, after) = (body.word(), body.word(), body.word(), body.sized().to_vec());
        let undecided = std::iter::from_fn(|| (!body.0.is_empty()).then(|| body.word())).collect();
        Ok(Self {
            snapshot: LogicalSnapshot { t, undecided, own: (own != 0).then_some(own), own_until },
            after,
        })
    }
}

/// Catches a token that was cut or mistyped. It is no secret: a token grants nothing.
fn checksum(bytes: &[u8]) -> [u8; 4] {
    (hash::of(bytes) as u32).to_le_bytes()
}
