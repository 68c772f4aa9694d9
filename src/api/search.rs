//! Searching.

use fhir_core::query::parse_everything;

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::memory::Home;
use crate::pg::planner;
use crate::search::output::{Run, open};
use crate::search::stream::{Demand, Progress, Stream, push_document};
use crate::search::view::View;
use crate::search::{explain, forecast, matches};
use crate::settings;
use crate::store::Store;

export! { fn fhir_search(call) {
    call.returns_rows(|rows| {
        // A NULL query has no rows, as an outer join needs.
        let Some(query) = call.argument(0)? else { return Ok(()) };
        let mut stream = Stream::open(query, call.argument(1)?, Demand::WHOLE, Home::transaction())?;
        while let Progress::More = stream.next_batch(rows)? {}
        Ok(())
    })
}}

export! { fn fhir_internal_search_support(call) {
    planner::support(call, forecast::rows)
}}

export! { fn fhir_search_bundle(call) {
    let Some(query) = call.argument(0)? else { return call.returns(Value::NO_JSONB) };
    let (store, base_url) = (Store::current()?, settings::base_url());
    let (search, view) = open(&store, query, call.argument(1)?, &base_url, settings::handling())?;
    call.returns(Value::JsonText(&Run::new(&view, &search, &base_url)?.bundle()?))
}}

export! { fn fhir_count(call) {
    let Some(query) = call.argument(0)? else { return call.returns(Value::NO_INT8) };
    let (store, base_url) = (Store::current()?, settings::base_url());
    let (search, view) = open(&store, query, call.argument(1)?, &base_url, settings::handling())?;
    search.warnings.iter().for_each(|warning| warn(warning));
    call.returns(Value::Int8(Run::new(&view, &search, &base_url)?.count()? as i64))
}}

export! { fn fhir_everything(call) {
    call.returns_rows(|rows| {
        let Some(patient) = call.argument(0)? else { return Ok(()) };
        let (store, base_url) = (Store::current()?, settings::base_url());
        let view = View::current(&store)?;
        let options = call.argument::<Option<&str>>(1)?.unwrap_or_default();
        let search = store.parse_with(&base_url, settings::handling(), |environment| parse_everything(patient, options, environment))?;
        let warnings = Run::new(&view.serve(&search), &search, &base_url)?.rows(&mut |mode, document| {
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

export! { fn fhir_path(call) {
    call.returns_rows(|rows| {
        // It needs no store, and uses the current one's FHIR version where there is one.
        let definitions = Store::current().map_or_else(|_| fhir_core::definitions::Definitions::r4(), |store| store.definitions());
        for value in fhir_core::path::evaluate(definitions, call.json_argument(0)?, call.argument(1)?)? {
            rows.push([Value::Jsonb(value.as_bytes())]);
        }
        Ok(())
    })
}}
