//! Request bodies in bounded memory, and gzip both ways.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;
use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::{Body, Incoming};
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, EXPECT, HeaderMap, HeaderValue};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::error::HttpError;

/// Up to this size a body is outside the memory budget, and gzip runs without `block_in_place`.
pub const SMALL_BYTES: usize = 64 * 1024;
/// What fits in one packet gains nothing from gzip.
const PACKET_BYTES: usize = 1400;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(10);

/// Large bodies share a memory budget of twice the limit. Each reserves its largest possible size in one step.
/// If two bodies reserved bit by bit, each could wait for the part that the other holds.
pub struct BodyReader {
    limit: usize,
    budget: Arc<Semaphore>,
}

pub struct Text {
    text: String,
    _reservation: Option<OwnedSemaphorePermit>,
}

impl AsRef<str> for Text {
    fn as_ref(&self) -> &str {
        &self.text
    }
}

impl BodyReader {
    pub fn new(limit: usize) -> Self {
        Self { limit, budget: Arc::new(Semaphore::new(2 * limit)) }
    }

    pub async fn read(&self, headers: &HeaderMap, body: &mut Incoming) -> Result<Option<Text>, HttpError> {
        if body.is_end_stream() {
            return Ok(None);
        }
        let is_gzip = is_gzip(headers)?;
        let announced = body.size_hint().exact().map(|length| length.try_into().unwrap_or(usize::MAX));
        announced.map_or(Ok(()), |length| self.check(length))?;
        let max_bytes = announced.filter(|_| !is_gzip).unwrap_or(self.limit);
        let (mut bytes, mut reservation) = (Vec::new(), None);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| HttpError::invalid(format!("the body is broken: {error}")))?;
            let Some(data) = frame.data_ref() else { continue };
            self.check(bytes.len() + data.len())?;
            if bytes.len() + data.len() > SMALL_BYTES && reservation.is_none() {
                reservation = self.reserve(max_bytes).await;
                bytes.reserve_exact(announced.unwrap_or_default().saturating_sub(bytes.len()));
            }
            bytes.extend_from_slice(data);
        }
        if is_gzip {
            let mut unpacked = unpack(&bytes, SMALL_BYTES)?;
            if unpacked.len() > SMALL_BYTES {
                if reservation.is_none() {
                    reservation = self.reserve(max_bytes).await;
                }
                unpacked = tokio::task::block_in_place(|| unpack(&bytes, self.limit))?;
            }
            self.check(unpacked.len())?;
            bytes = unpacked;
        }
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        let text = text.ok_or_else(|| HttpError::invalid("the body is not UTF-8 text"))?;
        let needed = reservation.and_then(|mut reservation| reservation.split(text.len()));
        Ok((!text.is_empty()).then_some(Text { text, _reservation: needed }))
    }

    async fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.budget.clone().acquire_many_owned(bytes as u32).await.ok()
    }

    fn check(&self, length: usize) -> Result<(), HttpError> {
        if length <= self.limit {
            return Ok(());
        }
        Err(HttpError::new(413, "too-long", format!("the body is larger than {} MB", self.limit >> 20)))
    }
}

/// Reads an unwanted body to its end. Most clients send the whole body before they read the response, and would
/// otherwise see a broken pipe in place of the error.
pub fn discard(headers: &HeaderMap, mut body: Incoming) {
    if !body.is_end_stream() && !headers.contains_key(EXPECT) {
        let read_all = async move { while let Some(Ok(_)) = body.frame().await {} };
        tokio::spawn(tokio::time::timeout(DISCARD_TIMEOUT, read_all));
    }
}

fn is_gzip(headers: &HeaderMap) -> Result<bool, HttpError> {
    match headers.get(CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"identity") => Ok(false),
        Some(b"gzip" | b"x-gzip") => Ok(true),
        Some(_) => Err(HttpError::new(415, "not-supported", "the only Content-Encoding is gzip")
            .with_header(ACCEPT_ENCODING, "gzip")),
    }
}

/// Stops one byte past the limit, so the caller can tell that the limit was exceeded.
fn unpack(packed: &[u8], limit: usize) -> Result<Vec<u8>, HttpError> {
    let mut bytes = Vec::new();
    let outcome = MultiGzDecoder::new(packed).take(limit as u64 + 1).read_to_end(&mut bytes);
    outcome.map(|_| bytes).map_err(|error| HttpError::invalid(format!("the body is not gzip: {error}")))
}

pub fn compress(request: &HeaderMap, response: &mut Response<Bytes>) {
    let body = response.body();
    if body.len() <= PACKET_BYTES || !accepts_gzip(request) {
        return;
    }
    let pack = || {
        let mut encoder = GzEncoder::new(Vec::with_capacity(body.len() / 4), Compression::fast());
        encoder.write_all(body).and_then(|()| encoder.finish())
    };
    let packed = if body.len() > SMALL_BYTES { tokio::task::block_in_place(pack) } else { pack() };
    if let Some(packed) = packed.ok().filter(|packed| packed.len() < body.len()) {
        *response.body_mut() = packed.into();
        response.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    let lists = request.get_all(ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|choice| {
        let (name, weight) = choice.split_once(';').unwrap_or((choice, ""));
        let weight = weight.split_once('=').and_then(|(_, number)| number.trim().parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight.is_none_or(|weight| weight > 0.0)
    })
}
