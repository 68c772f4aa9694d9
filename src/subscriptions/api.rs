//! The SQL functions that subscribe, read events and deliver rest-hooks.

use fhir_core::Error;
use fhir_core::subscriptions::hook::RetryPolicy;
use fhir_core::subscriptions::notification::Purpose;
use fhir_core::subscriptions::subscription::Content;

use super::hooks::{self, Claim};
use super::{events, manage, notification, state};
use crate::history::feed;
use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::store::Store;

fn optional(text: Option<&str>) -> Value<'_> {
    text.map_or(Value::NO_TEXT, Value::Text)
}

export! { fn fhir_subscribe(call) {
    let content = Content::parse(call.argument(2)?)?;
    let id = manage::subscribe(&*Store::current()?, call.argument(0)?, call.argument(1)?, content, call.argument(3)?)?;
    call.returns(Value::Text(&id))
}}

export! { fn fhir_unsubscribe(call) {
    call.returns(Value::Bool(manage::unsubscribe(&*Store::current()?, call.argument(0)?)?))
}}

export! { fn fhir_start_subscription(call) {
    manage::start(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_migrate_subscriptions(call) {
    call.returns_rows(|rows| {
        for (id, outcome) in manage::migrate(&*Store::current()?)? {
            let (topic, error) = (outcome.as_deref().ok(), outcome.as_ref().err().map(String::as_str));
            rows.push([Value::Text(&id), optional(topic), optional(error)]);
        }
        Ok(())
    })
}}

export! { fn fhir_events(call) {
    let store = Store::current()?;
    let max_rows = usize::try_from(call.argument::<i32>(2)?).map_err(|_| Error::invalid("max_rows cannot be negative"))?;
    call.returns_rows(|rows| events::reading(&store, call.argument(0)?, call.argument(1)?, |state, after| {
        let content = state.subscription.content;
        events::each(&store, state, after..state.last_event, max_rows, &mut |numbers, changes| {
            let mut numbers = numbers.iter();
            let mut push = |change: &feed::Change, document: Value| {
                let id = change.values().id();
                let shown = |value, null| if content == Content::Empty { null } else { value };
                rows.push([
                    numbers.next().map_or(Value::NO_INT8, |number| Value::Int8(*number)),
                    shown(Value::Text(store.type_name(change.resource_type)), Value::NO_TEXT),
                    shown(Value::Text(&id), Value::NO_TEXT),
                    shown(Value::Int4(change.version), Value::NO_INT4),
                    document,
                    shown(Value::Text(change.operation.name()), Value::NO_TEXT),
                    Value::Int8(change.t),
                    Value::Instant(change.committed_at),
                ]);
                Ok(())
            };
            match content {
                Content::FullResource => feed::with_documents(&store, changes, &mut |change, body| {
                    push(change, body.map_or(Value::NO_JSONB, |body| body.value()))
                }),
                _ => changes.iter().try_for_each(|change| push(change, Value::NO_JSONB)),
            }
        })
    }).map(drop))
}}

export! { fn fhir_ack(call) {
    events::acknowledge(&*Store::current()?, call.argument(0)?, call.argument(1)?)?;
    call.returns_nothing()
}}

export! { fn fhir_notification(call) {
    let purpose = Purpose::parse(call.argument(1)?)?;
    let bundle = notification::bundle(&*Store::current()?, call.argument(0)?, purpose, call.argument(2)?, call.argument(3)?)?;
    call.returns(bundle.as_ref().map_or(Value::NO_JSONB, |bundle| Value::Jsonb(bundle.as_bytes())))
}}

export! { fn fhir_subscriptions(call) {
    call.returns_rows(|rows| {
        for state in state::all(&*Store::current()?)? {
            let (channel_type, channel) = state.subscription.channel.parts();
            rows.push([
                Value::Text(&state.id),
                Value::Text(&state.subscriber),
                Value::Text(&state.subscription.topic_url),
                Value::Text(state.subscription.status.code()),
                Value::Text(channel_type),
                Value::Text(channel),
                Value::Int8(state.last_event),
                Value::Int8(state.acknowledged),
                optional(state.subscription.error.as_deref()),
            ]);
        }
        Ok(())
    })
}}

export! { fn fhir_topics(call) {
    call.returns_rows(|rows| {
        for topic in state::topics(&*Store::current()?)? {
            rows.push([Value::Text(&topic.url), Value::Text(&topic.source), optional(topic.error.as_deref())]);
        }
        Ok(())
    })
}}

fn instant(instant: Option<i64>) -> Value<'static> {
    instant.map_or(Value::NO_INSTANT, Value::Instant)
}

export! { fn fhir_hooks(call) {
    call.returns_rows(|rows| {
        for delivery in hooks::list(&*Store::current()?, call.argument(0)?)? {
            let (state, progress) = (&delivery.state, &delivery.progress);
            rows.push([
                Value::Text(&state.id),
                Value::Text(&state.subscriber),
                Value::Text(state.subscription.channel.parts().1),
                instant(delivery.due_at()),
                instant(progress.reached_at),
                Value::Int4(progress.failures),
                instant(progress.failing_since),
                Value::text_or_null(progress.failure.as_deref()),
            ]);
        }
        Ok(())
    })
}}

export! { fn fhir_hook_claim(call) {
    call.returns_rows(|rows| {
        if let Some(Claim { delivery, seconds, bundle }) = hooks::claim(&*Store::current()?, call.argument(0)?)? {
            rows.push([
                delivery.progress.claimed_until.map_or(Value::NO_INT8, Value::Int8),
                Value::Int4(seconds as i32),
                Value::Text(delivery.state.subscription.channel.parts().1),
                Value::Texts(&Vec::from_iter(delivery.hook.headers.iter().map(String::as_str))),
                Value::Int4(delivery.hook.timeout as i32),
                Value::Jsonb(bundle.as_bytes()),
            ]);
        }
        Ok(())
    })
}}

export! { fn fhir_hook_report(call) {
    let seconds = |position, name| {
        u32::try_from(call.argument::<i32>(position)?).map_err(|_| Error::invalid(format!("{name} cannot be negative")))
    };
    let retry_policy = RetryPolicy { max_delay: seconds(3, "max_delay")?, error_after: seconds(4, "error_after")? };
    let store = Store::current()?;
    call.returns(Value::Bool(hooks::report(&store, call.argument(0)?, call.argument(1)?, call.argument(2)?, retry_policy)?))
}}
