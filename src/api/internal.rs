//! The functions behind a store's triggers and indexes.

use fhir_core::Error;
use fhir_core::index::{entries, outline};
use fhir_core::packed::Packed;
use fhir_core::params::full_text;
use fhir_core::resource::same_content;

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::pg::planner;
use crate::pg::trigger::Trigger;
use crate::store::{policy, triggers};
use crate::write::{record, stamp};

export! { fn fhir_internal_stamp(call) {
    stamp::before_row(&Trigger::of(call)?)
}}

export! { fn fhir_internal_record(call) {
    record::after_statement(&Trigger::of(call)?)?;
    call.returns_nothing()
}}

export! { fn fhir_internal_note_bypass(call) {
    triggers::note_bypass(&Trigger::of(call)?)?;
    call.returns_nothing()
}}

export! { fn fhir_internal_follow_triggers(call) {
    triggers::follow(call.argument(0)?, call.argument(1)?)?;
    call.returns_nothing()
}}

export! { fn fhir_internal_refuse_truncate(_call) {
    Err(Error::unsupported("a FHIR store cannot be truncated, since it keeps every version")
        .with_hint("Use DELETE, or start afresh with fhir_drop_store and fhir_create_store."))
}}

export! { fn fhir_internal_same_content(call) {
    call.returns(Value::Bool(same_content(call.json_argument(0)?, call.json_argument(1)?)))
}}

export! { fn fhir_internal_terms(call) {
    call.returns(Value::Int8s(&entries::terms(Packed::new(call.argument(0)?))))
}}

export! { fn fhir_internal_outline(call) {
    call.returns(Value::Bytes(&outline::of(Packed::new(call.argument(0)?))))
}}

export! { fn fhir_internal_trigrams(call) {
    call.returns(Value::Int8s(&entries::trigrams(Packed::new(call.argument(0)?))))
}}

export! { fn fhir_internal_words(call) {
    let words = full_text::lexemes(call.json_argument(0)?);
    call.returns(Value::Texts(&words.iter().map(String::as_str).collect::<Vec<_>>()))
}}

export! { fn fhir_internal_policy_support(call) {
    planner::forbid_parallelism(call, policy::limit_current_role);
    call.returns_nothing()
}}
