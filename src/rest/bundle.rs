//! Transaction and batch Bundles.

use std::collections::HashSet;

use fhir_core::error::quoted;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::limits::BUNDLE_MEMORY;
use fhir_core::memory::Budget;
use fhir_core::resource::{each_reference, id_of};
use fhir_core::rest::bundle::{self, BundleType, Entry, Position, ResponseSize};
use fhir_core::rest::links::{conditional_type, replace_values};
use fhir_core::rest::{Failure, Name, Request, Response};
use fhir_core::{Error, Result};

use super::command::{Action, Command, Subject};
use super::draft::Draft;
use super::{Return, interaction_of, isolated, perform, write, write_one};
use crate::pg::{self, scope};
use crate::settings;
use crate::store::Store;
use crate::write::conditions;
use crate::write::tables::LOAD_ROWS;

/// A batch tries this many entries at once. Only if one fails is each entry run on its own.
const BATCH_GROUP: usize = LOAD_ROWS;

enum Task<'a> {
    Read(Request<'a>),
    Write(Command<'a>),
    Administration(Request<'a>),
}

pub fn process(store: &Store, bundle: Json, wanted: Return) -> Result<Jsonb, Failure> {
    store.require_read()?;
    let (bundle_type, entries) = bundle::parse(bundle)?;
    let responses = match bundle_type {
        BundleType::Transaction => transaction(store, entries, wanted)?,
        BundleType::Batch => batch(store, entries, wanted)?,
    };
    Ok(bundle::response(bundle_type, &responses)?)
}

fn task<'a>(store: &Store, position: Position, entry: Result<Entry<'a>>) -> Result<Task<'a>, Failure> {
    pg::check_for_interrupts();
    let Entry { full_url, request } = entry?;
    let interaction = interaction_of(store, &request)?;
    if interaction.is_read() {
        return Ok(Task::Read(request));
    }
    if interaction.is_administration() {
        return Ok(Task::Administration(request));
    }
    Ok(Task::Write(Command {
        position: Some(position),
        full_url,
        ..Command::of(store, &request, interaction)?
    }))
}

fn transaction(store: &Store, entries: Vec<Result<Entry>>, wanted: Return) -> Result<Vec<Response>, Failure> {
    let mut tasks = Vec::with_capacity(entries.len());
    let budget = Budget::start(&BUNDLE_MEMORY);
    for (at, entry) in entries.into_iter().enumerate() {
        budget.check()?;
        let task = task(store, Position(at), entry).map_err(|failure| failure.at(Position(at)))?;
        if matches!(task, Task::Administration(_)) {
            let error = Error::unsupported("a transaction cannot remove versions for good or steer a job");
            return Err(error.with_hint("Send it alone, or in a batch.").at(Position(at)).into());
        }
        tasks.push(task);
    }
    let commands = Vec::from_iter(tasks.iter().filter_map(|task| match task {
        Task::Write(command) => Some(command),
        _ => None,
    }));
    let (written, links) = write(store, &commands, wanted)?;
    let (mut written, base_url) = (written.into_iter(), settings::base_url());
    let mut respond = |task: &Task| match task {
        Task::Write(_) => Ok(written.next().unwrap_or_default()),
        Task::Read(request) | Task::Administration(request) => {
            let linked = replace_values(&request.url, &base_url, |value| links.for_query(value))?;
            perform(
                store,
                &Request { url: linked.as_deref().unwrap_or(&request.url).into(), ..request.clone() },
                wanted,
            )
        }
    };
    let mut size = ResponseSize::default();
    tasks
        .iter()
        .enumerate()
        .map(|(at, task)| Ok(size.admit(respond(task).map_err(|failure| failure.at(Position(at)))?)?))
        .collect()
}

/// One write of a batch.
struct Queued<'a> {
    at: usize,
    command: Command<'a>,
    /// The resource that decides its place in lock order. `None` if the resource will get a new id.
    name: Option<Name>,
    /// Set if the write must run on its own, because other entries in its group could change its result.
    runs_alone: bool,
}

fn batch(store: &Store, entries: Vec<Result<Entry>>, wanted: Return) -> Result<Vec<Response>> {
    let placeholders: HashSet<&str> = entries
        .iter()
        .flatten()
        .filter_map(|entry| entry.full_url)
        .filter(|url| url.starts_with("urn:"))
        .collect();
    let mut responses = vec![Response::default(); entries.len()];
    let (mut reads, mut writes, mut administration) = (Vec::new(), Vec::new(), Vec::new());
    let (budget, mut size) = (Budget::start(&BUNDLE_MEMORY), ResponseSize::default());
    for (at, entry) in entries.into_iter().enumerate() {
        budget.check()?;
        let mut sort = |task| {
            match task {
                Task::Read(request) => reads.push((at, request)),
                Task::Administration(request) => administration.push((at, request)),
                Task::Write(command) => writes.push(queued(store, at, command, &placeholders)?),
            }
            Ok(())
        };
        if let Err(failure) = task(store, Position(at), entry).and_then(&mut sort) {
            responses[at] = Response::refusing(&failure.at(Position(at)))?;
        }
    }
    // Errors are ignored here: the entry will fail again when it runs, and report the error then.
    _ = isolated(|| {
        Ok(conditions::lock_criteria(store, writes.iter().filter_map(|write| write.command.criteria()))?)
    })?;
    for write in writes.iter_mut().filter(|write| write.name.is_none() && write.command.criteria().is_some())
    {
        write.name = isolated(|| Ok(likely_subject(store, &write.command)?))?.unwrap_or_default();
    }
    writes.sort_by_cached_key(|write| (write.name.is_none(), write.name.clone(), write.command.method()));

    let groups =
        writes.chunk_by(|a, b| !a.runs_alone && !b.runs_alone).flat_map(|run| run.chunks(BATCH_GROUP));
    for group in groups {
        let commands = Vec::from_iter(group.iter().map(|write| &write.command));
        let together = match group {
            [_] => None,
            _ => isolated(|| write(store, &commands, wanted))?.ok(),
        };
        match together {
            Some((written, _)) => {
                for (write, done) in group.iter().zip(written) {
                    responses[write.at] = size.admit(done)?;
                }
            }
            None => {
                for Queued { at, command, .. } in group {
                    let alone = isolated(|| write_one(store, command, wanted))?;
                    responses[*at] = size.admit(alone.unwrap_or_else(|refusal| refusal))?;
                }
            }
        }
    }
    for (at, request) in administration.into_iter().chain(reads) {
        let alone = || perform(store, &request, wanted).map_err(|failure| failure.at(Position(at)));
        responses[at] = size.admit(isolated(alone)?.unwrap_or_else(|refusal| refusal))?;
    }
    Ok(responses)
}

fn queued<'a>(
    store: &Store,
    at: usize,
    command: Command<'a>,
    placeholders: &HashSet<&str>,
) -> Result<Queued<'a>> {
    let mut runs_alone = settings::checks_references() || matches!(command.action, Action::Patch(_));
    let mut dependency = None;
    each_reference(command.document().unwrap_or(Json::null()), &mut |text| {
        runs_alone |= conditional_type(store.definitions(), text).is_some();
        dependency = dependency.or(placeholders.contains(text).then_some(text));
    });
    if let Some(text) = dependency {
        return Err(Error::invalid(format!(
            "reference {}: the entries of a batch cannot refer to each other",
            quoted(text)
        ))
        .with_hint("Make the Bundle a transaction."));
    }
    let name = if let Subject::Named(name) = &command.subject { Some(name.clone()) } else { None };
    Ok(Queued { at, command: Command { full_url: None, ..command }, name, runs_alone })
}

/// The row that a conditional command will lock, unless the store changes first.
fn likely_subject(store: &Store, command: &Command) -> Result<Option<Name>> {
    let Some(criteria) = command.criteria().filter(|_| !matches!(command.action, Action::Create(..))) else {
        return Ok(None);
    };
    let found = scope::with_new_snapshot(|| Draft::default().matches(store, criteria, false))?.pop();
    Ok(match (found, &command.action) {
        (Some(found), _) => Some(found.name),
        (None, Action::Update(code, document)) => id_of(*document)?.map(|id| (*code, id.to_owned())),
        (None, _) => None,
    })
}
