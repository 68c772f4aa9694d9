//! A rest-hook: how to call its endpoint, and which call is due at what time.

use super::notification::Purpose;
use super::subscription::{Status, Subscription, count};
use super::{object, objects, required_text, text, texts};
use crate::jsonb::Json;
use crate::packed::hash;
use crate::{Error, Result};

/// The start of a Subscription's `error` if delivery caused it. A successful delivery clears only such an error.
pub const FAILURE_PREFIX: &str = "delivery failed: ";
const SECOND: i64 = 1_000_000;
const DEFAULT_TIMEOUT_SECONDS: u32 = 10;
const MAX_TIMEOUT_SECONDS: u32 = 120;
const MAX_FAILURE_CHARS: usize = 500;

pub struct Hook {
    /// Each as `Name: value`, with a `Content-Type` among them.
    pub headers: Vec<String>,
    /// In seconds.
    pub timeout: u32,
}

impl Hook {
    pub fn parse(resource: Json) -> Result<Self> {
        let channel = object(resource, "channel")?;
        let mut headers = Vec::from_iter(texts(channel, "header")?.into_iter().map(str::to_owned));
        // R5 has these at the top.
        for parameter in objects(resource, "parameter")? {
            headers.push(format!(
                "{}: {}",
                required_text(parameter, "name")?,
                required_text(parameter, "value")?
            ));
        }
        let timeout = count(channel, "backport-timeout", "valueUnsignedInt", 0)?
            .or_else(|| resource.get("timeout")?.as_number_text()?.parse().ok());
        let media_type = text(channel, "payload")?.or(text(resource, "contentType")?);
        if !headers.iter().any(|header| header.to_ascii_lowercase().starts_with("content-type:")) {
            headers.push(format!("Content-Type: {}", media_type.unwrap_or("application/fhir+json")));
        }
        if let Some(position) = headers.iter().position(|header| !is_header(header)) {
            return Err(Error::invalid(format!("header[{position}]: expected \"Name: value\" on one line")));
        }
        let timeout = timeout.filter(|seconds| *seconds > 0).unwrap_or(DEFAULT_TIMEOUT_SECONDS);
        Ok(Self { headers, timeout: timeout.min(MAX_TIMEOUT_SECONDS) })
    }
}

fn is_header(line: &str) -> bool {
    let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    line.split_once(':').is_some_and(|(name, value)| {
        !name.is_empty()
            && name.chars().all(is_token)
            && !value.contains(|c: char| c.is_control() && c != '\t')
    })
}

/// The longest delay between retries, and how long failures may last before the status becomes `error`. In seconds.
#[derive(Clone, Copy)]
pub struct RetryPolicy {
    pub max_delay: u32,
    pub error_after: u32,
}

/// How far delivery has come. Instants are Unix microseconds.
#[derive(Clone, Default)]
pub struct DeliveryState {
    /// A hash of the endpoint and the headers. The other fields describe delivery to that target.
    pub target: Option<i64>,
    /// The last version of the Subscription that asked for a handshake.
    pub requested: Option<i32>,
    /// The time of the last successful call. Without one, the handshake is still to be sent.
    pub reached_at: Option<i64>,
    pub failures: i32,
    pub failing_since: Option<i64>,
    pub retry_at: Option<i64>,
    pub failure: Option<String>,
    pub is_error: bool,
    /// When the lease of the process that is delivering ends. The instant also identifies that lease.
    pub claimed_until: Option<i64>,
    /// The last event that is acknowledged if the leased call succeeds.
    pub claimed_event: Option<i64>,
}

impl DeliveryState {
    /// Resets the state if the endpoint or the headers have changed, or the status is `requested` anew. A running
    /// lease is kept.
    pub fn renewed(self, subscription: &Subscription, hook: &Hook, version: i32) -> Self {
        let target =
            Some(hash::key(&format!("{}\n{}", subscription.channel.parts().1, hook.headers.join("\n"))));
        let requested = if subscription.status == Status::Requested { Some(version) } else { self.requested };
        if (target, requested) == (self.target, self.requested) {
            return self;
        }
        let Self { claimed_until, claimed_event, .. } = self;
        Self { target, requested, claimed_until, claimed_event, ..Self::default() }
    }

    /// What to send next, and from when on.
    pub fn next(&self, subscription: &Subscription, has_events: bool) -> Option<(Purpose, i64)> {
        let heartbeat = subscription.heartbeat.filter(|_| subscription.status != Status::Off);
        let (purpose, due) = match self.reached_at {
            None if has_events || subscription.status != Status::Off => (Purpose::Handshake, 0),
            Some(_) if has_events => (Purpose::Events, 0),
            reached_at => (Purpose::Heartbeat, reached_at? + i64::from(heartbeat?) * SECOND),
        };
        Some((purpose, due.max(self.retry_at.max(self.claimed_until).unwrap_or_default())))
    }

    pub fn succeed(&mut self, now: i64) {
        *self =
            Self { target: self.target, requested: self.requested, reached_at: Some(now), ..Self::default() };
    }

    /// The delay doubles, from one second.
    pub fn fail(&mut self, failure: &str, policy: RetryPolicy, now: i64) {
        let since = *self.failing_since.get_or_insert(now);
        let delay = (1 << self.failures.min(30)).min(i64::from(policy.max_delay));
        let limit = since + i64::from(policy.error_after) * SECOND;
        self.is_error |= now >= limit;
        self.retry_at = Some((now + delay * SECOND).min(if self.is_error { i64::MAX } else { limit }));
        self.failures = self.failures.saturating_add(1);
        self.failure = Some(failure.chars().take(MAX_FAILURE_CHARS).collect());
        (self.claimed_until, self.claimed_event) = (None, None);
    }

    /// The status and error that the Subscription should change to, if any. An error that delivery did not cause is
    /// left alone.
    pub fn new_status(&self, subscription: &Subscription) -> Option<(Status, Option<String>)> {
        let is_ours = subscription.error.as_ref().is_some_and(|error| error.starts_with(FAILURE_PREFIX));
        let is_well = self.reached_at.is_some() && !self.is_error;
        match subscription.status {
            Status::Requested | Status::Active if self.is_error => Some((
                Status::Error,
                self.failure.as_ref().map(|failure| format!("{FAILURE_PREFIX}{failure}")),
            )),
            Status::Requested if is_well => Some((Status::Active, None)),
            Status::Error if is_well && is_ours => Some((Status::Active, None)),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{DeliveryState, RetryPolicy, SECOND};

    #[test]
    fn the_delay_doubles_up_to_its_limit_and_the_error_comes_on_time() {
        let (mut progress, mut now) = (DeliveryState::default(), 0);
        let attempts = [(); 8].map(|()| {
            progress.fail("down", RetryPolicy { max_delay: 8, error_after: 20 }, now);
            let attempt = (now / SECOND, progress.is_error);
            now = progress.retry_at.unwrap();
            attempt
        });
        assert_eq!(attempts.map(|(second, _)| second), [0, 1, 3, 7, 15, 20, 28, 36]);
        assert_eq!(attempts.iter().position(|(_, is_error)| *is_error), Some(5));
    }
}
