//! `fhir_distribute_store`, and the SQL functions through which shards receive messages.

use fhir_core::packed::hash;

use super::call::Cluster;
use super::{distribute, plain, serve};
use crate::pg::call::export;
use crate::pg::catalog;
use crate::pg::datum::Value;
use crate::pg::trigger::Trigger;
use crate::settings;
use crate::store::Store;

export! { fn fhir_distribute_store(call) {
    let name = call.argument::<Option<&str>>(0)?.map_or_else(settings::store, str::to_owned);
    distribute::distribute(&*Store::named(&name)?, call.argument(1)?)?;
    call.returns_nothing()
}}

export! { fn fhir_key(call) {
    call.returns(Value::Int8(hash::key(call.argument(0)?)))
}}

export! { fn fhir_internal_missing_key(call) {
    // This is the default of the column `key`. A restored dump has that default in a store that is not distributed,
    // where the trigger fills in the key.
    match catalog::schema_named(call.argument(0)?).map_or(Ok(None), Store::in_schema)? {
        Some(store) if Cluster::of(&store).is_some() => Err(plain::wrong_key()),
        _ => call.returns(Value::NO_INT8),
    }
}}

export! { fn fhir_internal_ask(call) {
    call.returns_rows(|rows| {
        serve::read(call.argument(0)?, call.argument(1)?, &mut |part| rows.push([Value::Bytes(part)]))
    })
}}

export! { fn fhir_internal_perform(call) {
    let trigger = Trigger::of(call)?;
    let (_, row) = trigger.rows()?;
    let answer = serve::write(trigger.identity().0, row.get(1)?)?;
    trigger.returns_row([Value::Int8(row.get(0)?), Value::Bytes(&answer)])
}}

export! { fn fhir_internal_discard(call) {
    let trigger = Trigger::of(call)?;
    serve::own_shard(trigger.identity().0, "shard_call")?;
    trigger.delete_row()?;
    call.returns_nothing()
}}
