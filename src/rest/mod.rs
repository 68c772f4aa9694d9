//! The REST interactions: a request in, a response out. The rules that need no server are in
//! `fhir_core::rest`.
//!
//! Every write, alone or in a Bundle, goes one way. `command` checks the request, `subjects` claims the
//! criteria and finds what each command applies to, `plan` replaces links, and `apply` writes in lock order.

mod apply;
pub mod bundle;
pub mod command;
mod draft;
mod plan;
mod read;
mod subjects;

use fhir_core::rest::links::Links;
use fhir_core::rest::{Body, Failure, Interaction, Payload, Request, Response};
use fhir_core::{Error, Result, SqlState};

use crate::pg::{scope, transaction};
use crate::settings;
use crate::store::Store;
use command::Command;
use plan::Plan;

const MAX_RETRIES: usize = 100;
/// A write of more rows than this is a load, which slows searches until it is finished.
const LOAD_ROWS: usize = 100;

/// What a write answers with, as `Prefer: return=` asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Return {
    Minimal,
    Representation,
}

/// After a failure the caller must roll back; [`isolated`] does.
pub fn perform(store: &Store, request: &Request, wanted: Return) -> Result<Response, Failure> {
    match (Interaction::of(request, store.definitions(), &settings::base_url())?, &request.payload) {
        (Interaction::Bundle, Payload::Resource(bundle)) => Ok(Response {
            body: Body::Resource(bundle::process(store, *bundle, wanted)?),
            ..Response::new(200)
        }),
        (Interaction::Bundle, _) => Err(Error::invalid("expected a Bundle").into()),
        (interaction, _) if interaction.is_read() => read::perform(store, request, &interaction),
        (interaction, _) => write_one(store, &Command::of(store, request, interaction)?, wanted),
    }
}

/// Turns any error into a response with an OperationOutcome, and undoes what the work had done.
pub fn isolated<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<Result<T, Response>> {
    let mut status = None;
    match transaction::attempt(|| {
        work().inspect_err(|failure| status = Some(failure.status)).map_err(Error::from)
    }) {
        Ok(result) => Ok(Ok(result)),
        Err(transaction::Failure { state, message, hint }) => {
            let status = status.unwrap_or_else(|| fhir_core::rest::status_of(&state));
            Response::failed(status, &state, &message, hint.as_deref()).map(Err)
        }
    }
}

pub fn write_one(store: &Store, command: &Command, wanted: Return) -> Result<Response, Failure> {
    // When what it had matched has changed, nothing is written yet, and a new snapshot lets it look again.
    let mut tries_left = if scope::snapshot_is_fixed() { 0 } else { MAX_RETRIES };
    loop {
        match write(store, &[command], wanted) {
            Err(failure) if failure.error.state == SqlState::SERIALIZATION_FAILURE && tries_left > 0 => {
                tries_left -= 1
            }
            outcome => return Ok(outcome?.0.remove(0)),
        }
    }
}

/// Runs commands as one transaction. The responses are in their order.
fn write<'a>(
    store: &Store,
    commands: &[&Command<'a>],
    wanted: Return,
) -> Result<(Vec<Response>, Links<'a>), Failure> {
    let plan = Plan::make(store, commands)?;
    Ok((apply::apply(store, &plan, wanted)?, plan.links))
}
