//! Delivering rest-hooks.

use fhir_core::Error;
use fhir_core::subscriptions::hook::RetryPolicy;

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::store::Store;
use crate::subscriptions::hooks::{self, Claim};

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
    let patience = RetryPolicy { max_delay: seconds(3, "max_delay")?, error_after: seconds(4, "error_after")? };
    let store = Store::current()?;
    call.returns(Value::Bool(hooks::report(&store, call.argument(0)?, call.argument(1)?, call.argument(2)?, patience)?))
}}
