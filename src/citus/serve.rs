//! A shard's end of a message.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::registry::Registry;
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, SqlState, wire_format};
use pgrx::pg_sys::Oid;
use serde::Serialize;

use super::layout::Shard;
use super::message::{self, Header, Incoming, Part, ReadRequest, Work, WriteRequest};
use super::{copies, documents, search, session};
use crate::pg::sql::Flow;
use crate::pg::{catalog, scope};
use crate::store::format::AnyStore;
use crate::store::partitions::{EncodedTask, PARTITIONED_TABLES};
use crate::store::placement::Placement;
use crate::store::{Store, feature};
use crate::write;

const PART_BYTES: usize = 256 << 10;
const CACHED_REGISTRIES: usize = 8;

/// Collects the items of an answer, and sends them in parts.
pub struct Answer<'a> {
    items: Vec<u8>,
    is_lacking: bool,
    send: &'a mut dyn FnMut(&[u8]),
}

impl Answer<'_> {
    pub fn add(&mut self, item: &impl Serialize) {
        wire_format::append(item, &mut self.items);
        if self.items.len() >= PART_BYTES {
            self.send(&Part::More);
        }
    }

    /// Asks the coordinator to send the task again in full. Call this instead of adding any item.
    pub fn ask_for_more(&mut self) {
        self.is_lacking = true;
    }

    fn send(&mut self, part: &Part) {
        let mut bytes = wire_format::to_bytes(part);
        bytes.append(&mut self.items);
        (self.send)(&bytes);
    }
}

/// A registry by its store's schema, FHIR version and time zone.
type CachedRegistry = ((Oid, String, String), Arc<Registry>);

thread_local! {
    /// Newest first.
    static CACHED: RefCell<Vec<CachedRegistry>> = RefCell::default();
}

/// The registry of the header's generation. `None` if it is not in this backend's cache, the message or the node's
/// copy.
fn registry(schema: Oid, owner: Oid, header: &Header) -> Result<Option<Arc<Registry>>> {
    let Header { fhir_version, time_zone, generation, .. } = *header;
    let key = (schema, fhir_version.to_owned(), time_zone.to_owned());
    let of_store: Vec<_> = CACHED
        .with_borrow(|kept| kept.iter().filter(|(known, _)| *known == key).map(|(_, r)| r.clone()).collect());
    if let Some(known) = of_store.iter().find(|known| known.generation == generation) {
        return Ok(Some(known.clone()));
    }
    let text = match header.entries {
        Some(text) => Some(text.to_owned()),
        None if generation == 0 => Some("[]".to_owned()),
        None => copies::registry_on_node(schema, owner, generation)?,
    };
    let Some(text) = text else { return Ok(None) };
    let entries =
        serde_json::from_str(&text).map_err(|cause| Error::invalid(format!("registry: {cause}")))?;
    let registry = Arc::new(match of_store.first() {
        Some(earlier) => earlier.with_entries(generation, entries),
        None => Registry::new(fhir_version, time_zone)?.with_entries(generation, entries),
    });
    CACHED.with_borrow_mut(|kept| {
        kept.truncate(CACHED_REGISTRIES - 1);
        kept.insert(0, (key, registry.clone()));
    });
    Ok(Some(registry))
}

/// The shard that `table` belongs to, and its owner. A message can run any SQL, so only the owner may send one.
pub fn own_shard(table: Oid, name: &str) -> Result<(Rc<Shard>, Oid)> {
    let owner = catalog::table_owner(table).filter(|owner| *owner == scope::current_role());
    let shard = owner.map_or(Ok(None), |_| Shard::of(table, name))?;
    shard.zip(owner).ok_or_else(|| {
        Error::new(SqlState::MISSING_RIGHT, "only the coordinator calls this, for a shard and as its owner")
    })
}

/// Runs a task on the shard, and returns the [`Part`] that ends the answer.
fn serve(
    table: Oid,
    name: &str,
    mut message: &[u8],
    task: impl FnOnce(Store, &[u8]) -> Result<()>,
) -> Result<Part> {
    let (shard, owner) = own_shard(table, name)?;
    let (header, range) = (Header::take(&mut message)?, shard.range);
    let Some(registry) = registry(shard.schema, owner, &header)? else { return Ok(Part::Lacks(range)) };
    let name = catalog::schema_name(shard.schema).unwrap_or_default();
    let (whole, suffixes) =
        (AnyStore { schema: shard.schema, name, owner }, PARTITIONED_TABLES.map(|table| shard.suffix(table)));
    let mut store = Store::of_partition(whole, suffixes, header.fhir_version, registry)?;
    store.placement = Placement::default().with(shard);
    let fast_path = if header.has_fast_path { c"on" } else { c"off" };
    scope::as_role(owner, || scope::with_setting(c"fhir.fast_path", fast_path, || task(store, message)))?;
    Ok(Part::Last(range))
}

pub fn read(routing_table: Oid, message: &[u8], send: &mut dyn FnMut(&[u8])) -> Result<()> {
    let mut answer = Answer { items: Vec::new(), is_lacking: false, send };
    let end = serve(routing_table, "shard_anchor", message, |store, mut task| {
        let task = wire_format::take(&mut task)?;
        session::await_commits(&store)?;
        scope::with_latest_snapshot(|| do_read(&store, task, &mut answer))
    })?;
    answer.send(&match end {
        Part::Last(range) if answer.is_lacking => Part::Lacks(range),
        end => end,
    });
    Ok(())
}

fn do_read(store: &Store, task: ReadRequest, answer: &mut Answer) -> Result<()> {
    match task {
        ReadRequest::Select { template, access, values } => {
            store.partitions().select(template, access, &message::values(&values)?, &mut |row| {
                answer.add(&message::cells(&row.values()?)?);
                Ok(Flow::Continue)
            })
        }
        ReadRequest::Documents(wanted) => documents::find(store, &wanted, answer),
        ReadRequest::Search(step) => search::answer(store, *step, answer),
        ReadRequest::Task(name, input) => task_named(name)?.run(store, input, &mut |item| answer.add(&item)),
    }
}

fn task_named(name: &str) -> Result<&'static dyn EncodedTask> {
    let mut tasks = feature::all().flat_map(|feature| feature.partition_tasks).copied();
    tasks
        .find(|task| task.name() == name)
        .ok_or_else(|| Error::invalid(format!("there is no task {}", quoted(name))))
}

/// The answer is one part with one item: the write summary, followed by the work's result.
pub fn write(calls: Oid, message: &[u8]) -> Result<Vec<u8>> {
    let mut item = Vec::new();
    let end = serve(calls, "shard_call", message, |store, mut task| {
        let WriteRequest { parameters, work } = wire_format::take(&mut task)?;
        let (store, mut outcome) = (Rc::new(session::with_session(store, parameters)), Vec::new());
        let summary = match work {
            Work::Open => {
                session::await_commits(&store)?;
                session::open(store).map(|()| Default::default())?
            }
            Work::Close => session::close(&store)?,
            work => {
                session::open(store.clone())?;
                do_work(&store, work, &mut outcome)?;
                session::close(&store)?
            }
        };
        item = [wire_format::to_bytes(&summary), outcome].concat();
        Ok(())
    })?;
    Ok([wire_format::to_bytes(&end), item].concat())
}

fn do_work(store: &Store, work: Work, outcome: &mut Vec<u8>) -> Result<()> {
    match work {
        Work::Upsert { existing, resources } => {
            let checked = |Incoming { origin, document, .. }: &Incoming| {
                let resource = Resource::new(store.definitions(), Jsonb::from_untrusted(document)?)?;
                Ok(Resource { origin: origin.map(str::to_owned), ..resource })
            };
            let batch = resources.iter().map(checked).collect::<Result<Vec<_>>>()?;
            let written = write::upsert(store, &Vec::from_iter(&batch), existing, false)?;
            let numbered = resources.iter().zip(written).map(|(incoming, (done, _))| (incoming.number, done));
            wire_format::append(&Vec::from_iter(numbered), outcome);
        }
        Work::Modify { template, values } => {
            // Rows that the coordinator has committed may still be only prepared here, and could not be locked yet.
            session::await_commits(store)?;
            let (values, mut rows) = (message::values(&values)?, Vec::new());
            let count = store.partitions().change(template, &values, &mut |row| {
                rows.push(wire_format::to_bytes(&message::cells(&row.values()?)?));
                Ok(Flow::Continue)
            })?;
            wire_format::append(&(count, rows), outcome);
        }
        Work::Task(name, input) => {
            let (task, mut items) = (task_named(name)?, Vec::new());
            session::await_commits(store)?;
            scope::with_new_snapshot(|| task.run(store, input, &mut |item| items.push(item.to_vec())))?;
            wire_format::append(&items, outcome);
        }
        Work::Open | Work::Close => {}
    }
    Ok(())
}
