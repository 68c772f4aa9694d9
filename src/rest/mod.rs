//! The REST interactions: a request in, a response out. The rules that need no server are in
//! `fhir_core::rest`.
//!
//! Every write, alone or in a Bundle, goes one way. `command` checks the request, `subjects` locks the
//! criteria and finds what each command applies to, `plan` replaces links, and `apply` writes in lock order.

mod apply;
pub mod bundle;
pub mod command;
mod draft;
mod everything;
pub mod http;
mod operations;
mod plan;
mod read;
mod reindex;
mod subjects;

use fhir_core::query::text::QueryText;
use fhir_core::rest::links::EntryTargets;
use fhir_core::rest::{Body, Failure, Interaction, Method, Payload, Request, Response};
use fhir_core::{Error, Result, SqlState};

use crate::pg::{self, scope, transaction};
use crate::settings;
use crate::store::Store;
use command::Command;
use plan::Plan;

pub use fhir_core::rest::Return;

const MAX_RETRIES: usize = 100;

fn interaction_of(store: &Store, request: &Request) -> Result<Interaction, Failure> {
    let query = QueryText::parse(&request.url, &settings::base_url())?;
    let interaction = Interaction::of(request.method, &query, store.definitions(), settings::handling())?;
    request.method.check_url(&request.url)?;
    Ok(interaction)
}

/// After a failure the caller must roll back; [`isolated`] does.
pub fn perform(store: &Store, request: &Request, wanted: Return) -> Result<Response, Failure> {
    perform_as(store, request, interaction_of(store, request)?, wanted)
}

fn perform_as(
    store: &Store,
    request: &Request,
    interaction: Interaction,
    wanted: Return,
) -> Result<Response, Failure> {
    // A precondition that was silently ignored would allow the very change that it was meant to stop.
    let is_guarded = !request.preconditions.is_empty() || request.if_none_exist.is_some();
    if is_guarded && (interaction.is_administration() || interaction == Interaction::Bundle) {
        return Err(
            Error::invalid("If-Match, If-None-Match and If-None-Exist do not apply to this request").into()
        );
    }
    let mut response = match (interaction, &request.payload) {
        (Interaction::Bundle, Payload::Resource(bundle)) => {
            Response { body: Body::Resource(bundle::process(store, *bundle, wanted)?), ..Response::new(200) }
        }
        (Interaction::Bundle, _) => return Err(Error::invalid("expected a Bundle").into()),
        (Interaction::Operation(operation), _) => operations::perform(store, request, &operation)?,
        (Interaction::DeleteHistory { name, version }, _) => {
            operations::delete_history(store, &name, version.as_deref())?
        }
        (interaction, _) if interaction.is_read() => read::perform(store, request, &interaction)?,
        (interaction, _) => write_one(store, &Command::of(store, request, interaction)?, wanted)?,
    };
    if request.method == Method::Head {
        response.body = Body::None;
    }
    Ok(response)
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
            // PostgreSQL does not log a caught error, and only the operator can fix this one.
            if status == 500 {
                pg::error::log(&format!("a FHIR request has failed with {state}: {message}"));
            }
            Response::failed(status, &state, &message, hint.as_deref()).map(Err)
        }
    }
}

pub fn write_one(store: &Store, command: &Command, wanted: Return) -> Result<Response, Failure> {
    // If a matched resource changed concurrently, nothing is written yet, so retry under a new snapshot.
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

/// Runs commands as one transaction. The responses are in the order of the commands.
fn write<'a>(
    store: &Store,
    commands: &[&Command<'a>],
    wanted: Return,
) -> Result<(Vec<Response>, EntryTargets<'a>), Failure> {
    let plan = Plan::make(store, commands)?;
    Ok((apply::apply(store, &plan, wanted)?, plan.links))
}
