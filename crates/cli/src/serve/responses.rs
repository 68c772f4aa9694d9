//! Responses in bounded memory. A large one holds a share of a budget until its last byte has been sent.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::Response;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::body::SMALL_BYTES;
use super::refusal::Refusal;

/// A response is a medium one if this many fit in a budget.
const MEDIUM_PARTS: usize = 32;

/// Medium responses have a budget of their own, so that no page of a search waits behind a download.
pub struct Responses {
    budget: usize,
    medium: Arc<Semaphore>,
    large: Arc<Semaphore>,
    /// For those that cannot be made again, and so wait in memory.
    waiting_places: Semaphore,
}

#[derive(Clone)]
struct Share {
    bytes: usize,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl Responses {
    pub fn new(budget: usize, waiting_places: usize) -> Self {
        let [medium, large] = [(); 2].map(|()| Arc::new(Semaphore::new(budget)));
        Self { budget, medium, large, waiting_places: Semaphore::new(waiting_places) }
    }

    /// A size is known only afterwards. A read that finds no room is dropped, and made again once there is.
    pub async fn of_read<F: Future<Output = Result<Response<Bytes>, Refusal>>>(
        &self,
        read: impl Fn() -> F,
        deadline: Instant,
    ) -> Result<Response<Bytes>, Refusal> {
        let mut reserved = None;
        loop {
            let mut response = read().await?;
            if self.admit(&mut response, reserved.take()) {
                return Ok(response);
            }
            let bytes = response.into_body().len();
            let busy = || Refusal::unavailable("too many large responses are being sent");
            reserved = Some(self.wait(bytes, deadline).await.ok_or_else(busy)?);
        }
    }

    pub async fn of_write(
        &self,
        mut response: Response<Bytes>,
        deadline: Instant,
    ) -> Result<Response<Bytes>, Refusal> {
        if self.admit(&mut response, None) {
            return Ok(response);
        }
        if let Ok(_place) = self.waiting_places.try_acquire()
            && let Some(share) = self.wait(response.body().len(), deadline).await
        {
            response.extensions_mut().insert(share);
            return Ok(response);
        }
        let message = format!(
            "the request has run, with status {}, but its response is lost: too many large ones are being sent",
            response.status().as_u16()
        );
        Err(Refusal::new(502, "too-costly", message))
    }

    /// False if it would have to wait.
    fn admit(&self, response: &mut Response<Bytes>, reserved: Option<Share>) -> bool {
        let bytes = response.body().len();
        if bytes <= SMALL_BYTES {
            return true;
        }
        let share = reserved.filter(|share| share.bytes >= bytes).or_else(|| {
            let (budget, cost) = self.charge(bytes);
            Some(Share { bytes, _permit: budget.try_acquire_many_owned(cost).ok()?.into() })
        });
        share.map(|share| response.extensions_mut().insert(share)).is_some()
    }

    async fn wait(&self, bytes: usize, deadline: Instant) -> Option<Share> {
        let (budget, cost) = self.charge(bytes);
        let permit = timeout_at(deadline, budget.acquire_many_owned(cost)).await.ok()?.ok()?;
        Some(Share { bytes, _permit: permit.into() })
    }

    /// One that is larger than the budget takes all of it.
    fn charge(&self, bytes: usize) -> (Arc<Semaphore>, u32) {
        let budget = if bytes <= self.budget / MEDIUM_PARTS { &self.medium } else { &self.large };
        (budget.clone(), bytes.min(self.budget) as u32)
    }
}

struct Charged {
    bytes: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Over TLS, hyper copies what it is given into a buffer that never shrinks. So it is given little at a time.
pub struct Pieces(Bytes);

pub fn in_pieces(mut response: Response<Bytes>) -> Response<Pieces> {
    match response.extensions_mut().remove::<Share>() {
        Some(share) => response.map(|bytes| Pieces(Bytes::from_owner(Charged { bytes, _share: share }))),
        None => response.map(Pieces),
    }
}

impl Body for Pieces {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let length = self.0.len().min(SMALL_BYTES);
        Poll::Ready((length > 0).then(|| Ok(Frame::data(self.0.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.len() as u64)
    }
}
