//! Background work, in the caller's session.

use crate::pg::call::export;
use crate::pg::commit::Procedure;
use crate::workers;

export! { fn fhir_run_jobs(call) {
    workers::run_here(&Procedure::enter(call))?;
    call.returns_nothing()
}}
