//! Responses in bounded memory. A large response reserves part of a budget until its last byte has been sent.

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
use super::error::HttpError;

/// A response is a medium one if this many fit in a budget.
const MEDIUM_PARTS: usize = 32;

/// Medium responses have a budget of their own, so that no page of a search waits behind a download.
pub struct ResponseBudget {
    budget: usize,
    medium: Arc<Semaphore>,
    large: Arc<Semaphore>,
    /// Limits the responses to writes that wait in memory. A write cannot be run again, as a read can.
    waiting_writes: Semaphore,
}

#[derive(Clone)]
struct Reservation {
    bytes: usize,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl ResponseBudget {
    pub fn new(budget: usize, waiting_writes: usize) -> Self {
        let [medium, large] = [(); 2].map(|()| Arc::new(Semaphore::new(budget)));
        Self { budget, medium, large, waiting_writes: Semaphore::new(waiting_writes) }
    }

    /// A response's size is known only after the read. If the budget has no room, the response is dropped, and the
    /// read runs again once that size is reserved.
    pub async fn admit_read<F: Future<Output = Result<Response<Bytes>, HttpError>>>(
        &self,
        read: impl Fn() -> F,
        deadline: Instant,
    ) -> Result<Response<Bytes>, HttpError> {
        let mut reserved = None;
        loop {
            let mut response = read().await?;
            if self.try_admit(&mut response, reserved.take()) {
                return Ok(response);
            }
            let bytes = response.into_body().len();
            let busy = || HttpError::unavailable("too many large responses are being sent");
            reserved = Some(self.wait(bytes, deadline).await.ok_or_else(busy)?);
        }
    }

    pub async fn admit_write(
        &self,
        mut response: Response<Bytes>,
        deadline: Instant,
    ) -> Result<Response<Bytes>, HttpError> {
        if self.try_admit(&mut response, None) {
            return Ok(response);
        }
        if let Ok(_permit) = self.waiting_writes.try_acquire()
            && let Some(reservation) = self.wait(response.body().len(), deadline).await
        {
            response.extensions_mut().insert(reservation);
            return Ok(response);
        }
        let message = format!(
            "the request has run, with status {}, but its response is lost: too many large ones are being sent",
            response.status().as_u16()
        );
        Err(HttpError::new(502, "too-costly", message))
    }

    /// Attaches a reservation to a large response. False if the budget has no room now.
    fn try_admit(&self, response: &mut Response<Bytes>, reserved: Option<Reservation>) -> bool {
        let bytes = response.body().len();
        if bytes <= SMALL_BYTES {
            return true;
        }
        let reservation = reserved.filter(|reservation| reservation.bytes >= bytes).or_else(|| {
            let (budget, cost) = self.budget_for(bytes);
            Some(Reservation { bytes, _permit: budget.try_acquire_many_owned(cost).ok()?.into() })
        });
        reservation.map(|reservation| response.extensions_mut().insert(reservation)).is_some()
    }

    async fn wait(&self, bytes: usize, deadline: Instant) -> Option<Reservation> {
        let (budget, cost) = self.budget_for(bytes);
        let permit = timeout_at(deadline, budget.acquire_many_owned(cost)).await.ok()?.ok()?;
        Some(Reservation { bytes, _permit: permit.into() })
    }

    /// The budget and the amount to reserve. A response larger than the budget takes all of it.
    fn budget_for(&self, bytes: usize) -> (Arc<Semaphore>, u32) {
        let budget = if bytes <= self.budget / MEDIUM_PARTS { &self.medium } else { &self.large };
        (budget.clone(), bytes.min(self.budget) as u32)
    }
}

struct ReservedBytes {
    bytes: Bytes,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Over TLS, hyper copies what it is given into a buffer that never shrinks. So hyper gets small chunks.
pub struct ChunkedBody(Bytes);

pub fn into_chunks(mut response: Response<Bytes>) -> Response<ChunkedBody> {
    match response.extensions_mut().remove::<Reservation>() {
        Some(reservation) => response
            .map(|bytes| ChunkedBody(Bytes::from_owner(ReservedBytes { bytes, _reservation: reservation }))),
        None => response.map(ChunkedBody),
    }
}

impl Body for ChunkedBody {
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
