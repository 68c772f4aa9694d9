//! Background work, in the caller's session.

use crate::pg::call::export;
use crate::pg::commit::Procedure;
use crate::store::background;

export! { fn fhir_run_jobs(call) {
    background::run_here(&Procedure::enter(call))?;
    call.returns_nothing()
}}
