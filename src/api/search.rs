//! Searching.

use fhir_core::query::parse_everything;

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::search::output::{SearchRun, open};
use crate::search::reader::SnapshotReader;
use crate::search::stream::push_document;
use crate::search::{explain, matches};
use crate::settings;
use crate::store::Store;

export! { fn fhir_search_bundle(call) {
    let Some(query) = call.argument(0)? else { return call.returns(Value::NO_JSONB) };
    let (store, base_url) = (Store::current()?, settings::base_url());
    let (search, reader) = open(&store, query, call.argument(1)?, &base_url, settings::handling())?;
    call.returns(Value::JsonText(&SearchRun::new(&reader, &search, &base_url)?.bundle()?))
}}

export! { fn fhir_count(call) {
    let Some(query) = call.argument(0)? else { return call.returns(Value::NO_INT8) };
    let (store, base_url) = (Store::current()?, settings::base_url());
    let (search, reader) = open(&store, query, call.argument(1)?, &base_url, settings::handling())?;
    search.warnings.iter().for_each(|warning| warn(warning));
    call.returns(Value::Int8(SearchRun::new(&reader, &search, &base_url)?.count()? as i64))
}}

export! { fn fhir_everything(call) {
    call.returns_rows(|rows| {
        let Some(patient) = call.argument(0)? else { return Ok(()) };
        let (store, base_url) = (Store::current()?, settings::base_url());
        let reader = SnapshotReader::current(&store)?;
        let options = call.argument::<Option<&str>>(1)?.unwrap_or_default();
        let search = store.parse_with(&base_url, settings::handling(), |environment| parse_everything(patient, options, environment))?;
        let warnings = SearchRun::new(&reader.for_search(&search), &search, &base_url)?.rows(&mut |mode, document| {
            push_document(rows, mode, document);
            Ok(())
        })?;
        warnings.iter().for_each(|warning| warn(warning));
        Ok(())
    })
}}

export! { fn fhir_explain(call) {
    call.returns(Value::Text(&explain::explain(&*Store::current()?, call.argument(0)?, call.argument(1)?)?))
}}

export! { fn fhir_matches(call) {
    call.returns(Value::Bool(matches::matches(&*Store::current()?, call.json_argument(0)?, call.argument(1)?)?))
}}
