//! The REST API.

use crate::pg::call::export;
use crate::pg::datum::{StoredJsonb, Value};
use crate::rest::http::{self, Incoming};

export! { fn fhir_request(call) {
    let reply = http::exchange(|| {
        Ok(Incoming {
            method: call.argument(0)?,
            url: call.argument(1)?,
            body: call.argument::<Option<&str>>(2)?.unwrap_or_default(),
            headers: call.argument::<Option<StoredJsonb>>(3)?.map(StoredJsonb::json),
        })
    })?;
    call.returns_record([
        Value::Int4(reply.status.into()),
        Value::Jsonb(reply.headers_as_jsonb()?.as_bytes()),
        Value::text_or_null(reply.body.as_deref()),
    ])
}}
