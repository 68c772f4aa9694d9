//! The SQL functions for search parameters.

use fhir_core::resource::known_type;

use super::{changes, listing};
use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::registry::queries;
use crate::store::Store;

export! { fn fhir_parameters(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        store.require_read()?;
        let only = call.argument::<Option<&str>>(0)?.map(|name| known_type(store.definitions(), name)).transpose()?;
        let counted = store.counters().read();
        for resource_type in store.definitions().resource_types().filter(|code| only.is_none_or(|only| only == *code)) {
            for (code, listed) in listing::of_type(&store.registry, resource_type) {
                rows.push([
                    Value::Text(store.type_name(resource_type)),
                    Value::Text(code),
                    Value::text_or_null(listed.definition.map(|known| known.search_type.name())),
                    Value::text_or_null(listed.definition.map(|known| known.url.as_str()).filter(|url| !url.is_empty())),
                    Value::Text(listed.status),
                    Value::Int8(counted.uses(queries::usage_hash(resource_type, code)) as i64),
                    Value::text_or_null(listed.definition.map(|known| known.expression.as_str())),
                    Value::text_or_null(listed.source),
                ]);
            }
        }
        Ok(())
    })
}}

export! { fn fhir_set_parameter(call) {
    changes::switch(&*Store::current()?, call.argument(0)?, call.argument(1)?, call.argument(2)?)?;
    call.returns_nothing()
}}

export! { fn fhir_registry_generation(call) {
    let store = Store::current()?;
    store.require_read()?;
    call.returns(Value::Int8(store.registry.generation))
}}
