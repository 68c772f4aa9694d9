//! Starting, pausing, cancelling and tuning jobs. Whatever starts a job holds the registry's lock.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::Key;
use fhir_core::query::Handling;
use fhir_core::resource::Literal;
use fhir_core::{Error, Result, SqlState};

use super::task::Task;
use super::{MAX_CONCURRENCY, REINDEX, batch};
use crate::pg::datum::Value;
use crate::pg::{catalog, scope};
use crate::registry::change::RegistryChange;
use crate::registry::jobs::Job;
use crate::registry::versions::VersionRange;
use crate::search::output::SearchRun;
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::{Store, read};

const KEYS_PER_TASK: usize = 5000;

/// `None` leaves a value as it is, or at its default.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    pub concurrency: Option<i32>,
    pub batch_size: Option<i32>,
    pub delay_ms: Option<i32>,
}

impl Pace {
    fn fields(self) -> [(&'static str, Option<i32>, std::ops::RangeInclusive<i32>); 3] {
        [
            ("concurrency", self.concurrency, 0..=MAX_CONCURRENCY),
            ("batch_size", self.batch_size, 1..=100_000),
            ("delay_ms", self.delay_ms, 0..=3_600_000),
        ]
    }

    /// `names` are the three values' names in the caller's interface, for error messages.
    pub fn check(self, names: [&str; 3]) -> Result<()> {
        for (name, (_, value, range)) in names.into_iter().zip(self.fields()) {
            if let Some(value) = value.filter(|value| !range.contains(value)) {
                return Err(Error::invalid(format!(
                    "{name}: {value} is not from {} to {}",
                    range.start(),
                    range.end()
                )));
            }
        }
        Ok(())
    }

    fn values(self) -> Result<[Value<'static>; 3]> {
        self.check(self.fields().map(|(name, ..)| name))?;
        Ok(self.fields().map(|(_, value, _)| value.map_or(Value::NO_INT4, Value::Int4)))
    }

    fn describe(self) -> String {
        let given =
            self.fields().into_iter().filter_map(|(name, value, _)| Some(format!("{name} {}", value?)));
        given.collect::<Vec<_>>().join(", ")
    }
}

pub fn start(store: &Store, query: Option<&str>, pace: Pace) -> Result<i64> {
    store.require_admin()?;
    let ranges = query.map(|query| ranges_of(store, query).map_err(|error| error.at("scope"))).transpose()?;
    let _lock = RegistryChange::begin(store)?;
    refuse_second(store)?;
    let id = queue(store, query, pace)?;
    Task::replace_all(store, id, &ranges.unwrap_or_default(), false)?;
    audit(store, Some(id), "start", &pace.describe()).map(|()| id)
}

/// Called when a registry change has made versions stale. An open job over the whole store picks those up by itself.
pub fn after_change(store: &Store) -> Result<()> {
    if !settings::auto_reindex() {
        return Ok(());
    }
    match scope::with_latest_snapshot(|| Job::open(store))? {
        None => queue_for_change(store),
        Some(Job { id, scope: Some(_), .. }) => {
            let is_open = store.modify(
                "UPDATE @store@.job SET has_follower = true WHERE id = $1 AND ended_at IS NULL",
                &[Value::Int8(id)],
            )? == 1;
            if is_open { Ok(()) } else { queue_for_change(store) }
        }
        Some(_) => Ok(()),
    }
}

pub(super) fn queue_for_change(store: &Store) -> Result<()> {
    audit(store, Some(queue(store, None, Pace::default())?), "start", "for a change of parameters")
}

fn queue(store: &Store, query: Option<&str>, pace: Pace) -> Result<i64> {
    const INSERT: &str = "
        INSERT INTO @store@.job (id, scope, concurrency, batch_size, delay_ms)
        VALUES ($1, $2, coalesce($3, 1), coalesce($4, 500), coalesce($5, 0))";
    let newest =
        || store.collect("SELECT coalesce(max(id), 0) FROM @store@.job", &[], |row| row.get::<i64>(0));
    let id = scope::with_latest_snapshot(newest)?[0] + 1;
    store.modify(INSERT, &[&[Value::Int8(id), Value::text_or_null(query)][..], &pace.values()?].concat())?;
    REINDEX.wake_at_commit();
    Ok(id)
}

fn refuse_second(store: &Store) -> Result<()> {
    let Some(Job { id, status, .. }) = scope::with_latest_snapshot(|| Job::open(store))? else {
        return Ok(());
    };
    Err(Error::new(SqlState::NOT_READY, format!("reindex job {id} is {status}, and a store runs one at a time"))
        .with_hint(format!("Wait for it, or end it with fhir_reindex_cancel({id}). Without workers, CALL fhir_run_jobs() runs it.")))
}

/// The resources that a query or a reference names now, with their old versions.
fn ranges_of(store: &Store, query: &str) -> Result<Vec<VersionRange>> {
    let base_url = settings::base_url();
    let one = Literal::parse(store.definitions(), query).filter(|_| !query.contains('?'));
    let one = one.map(|literal| format!("{}?_id={}", store.type_name(literal.type_code), literal.id));
    let search = store.parse(one.as_deref().unwrap_or(query), &base_url, Handling::Conditional)?;
    let reader = SnapshotReader::current(store)?.for_search(&search);
    let mut keys: Vec<(TypeCode, Key)> = Vec::new();
    SearchRun::new(&reader, &search, &base_url)?.each_match(&mut |row| {
        keys.push((row.packed().resource_type, row.packed().key()));
        fhir_core::search::check_step_size(keys.len())
    })?;
    keys.sort_unstable();
    let parts = keys.chunk_by(|a, b| a.0 == b.0).flat_map(|of_type| of_type.chunks(KEYS_PER_TASK));
    let listed = |part: &[(TypeCode, Key)]| {
        VersionRange::whole(part[0].0)
            .map(|range| VersionRange { keys: Some(part.iter().map(|(_, key)| *key).collect()), ..range })
    };
    Ok(parts.flat_map(listed).collect())
}

pub fn pause(store: &Store, id: i64) -> Result<()> {
    steer(store, id, ("pause", ""), &["queued", "running", "paused"], "status = 'paused'", &[])
}

pub fn resume(store: &Store, id: i64) -> Result<()> {
    store.require_admin()?;
    if scope::with_new_snapshot(|| find(store, id))?.status == "failed" {
        let _lock = RegistryChange::begin(store)?;
        refuse_second(store)?;
    }
    let changes = "status = CASE WHEN started_at IS NULL THEN 'queued' ELSE 'running' END, failures = 0, ended_at = NULL";
    steer(store, id, ("resume", ""), &["queued", "running", "paused", "failed"], changes, &[])
}

pub fn cancel(store: &Store, id: i64) -> Result<()> {
    let changes = "status = 'cancelled', ended_at = clock_timestamp()";
    store.require_admin()?;
    let has_follower =
        store.modify("SELECT FROM @store@.job WHERE id = $1 AND has_follower", &[Value::Int8(id)])? == 1;
    // Lock the registry before the job's row, in the same order as a change of parameters does.
    let _lock = has_follower.then(|| RegistryChange::begin(store)).transpose()?;
    steer(store, id, ("cancel", ""), &["queued", "running", "paused"], changes, &[])?;
    if has_follower { queue_for_change(store) } else { Ok(()) }
}

pub fn set(store: &Store, id: i64, pace: Pace) -> Result<()> {
    let changes = "concurrency = coalesce($3, concurrency), batch_size = coalesce($4, batch_size), delay_ms = coalesce($5, delay_ms)";
    steer(
        store,
        id,
        ("set", &pace.describe()),
        &["queued", "running", "paused", "failed"],
        changes,
        &pace.values()?,
    )
}

fn steer(
    store: &Store,
    id: i64,
    (action, detail): (&str, &str),
    from: &[&str],
    changes: &str,
    more: &[Value],
) -> Result<()> {
    store.require_admin()?;
    let text = format!("UPDATE @store@.job SET {changes} WHERE id = $1 AND status = ANY ($2)");
    if store.modify(&text, &[&[Value::Int8(id), Value::Texts(from)], more].concat())? == 0 {
        let status = scope::with_new_snapshot(|| find(store, id))?.status;
        return Err(Error::new(
            SqlState::NOT_READY,
            format!("cannot {action} reindex job {id}: its status is {status}"),
        ));
    }
    REINDEX.wake_at_commit();
    audit(store, Some(id), action, detail)
}

fn find(store: &Store, id: i64) -> Result<Job> {
    let found = Job::select(store, "id = $1", &[Value::Int8(id)])?.pop();
    found.ok_or_else(|| {
        Error::invalid(format!("there is no reindex job {id}")).with_hint("fhir_reindex_jobs() lists them.")
    })
}

/// Indexes one resource now, and returns its type and its document.
pub fn reindex_resource(store: &Store, reference: &str) -> Result<(TypeCode, Jsonb)> {
    store.require_admin()?;
    let Literal { type_code, id, .. } =
        Literal::local(store.definitions(), reference, &settings::base_url())?;
    let name = format!("{}/{id}", store.type_name(type_code));
    let current = || {
        let document = scope::with_new_snapshot(|| read::current(store, type_code, id))?;
        document.ok_or_else(|| Error::invalid(format!("there is no resource {name}")))
    };
    // Check visibility first, so that an indexing error cannot reveal a resource that a policy hides.
    current()?;
    batch::resource(store, type_code, id)?;
    // Only the type is audited, since an erasure would not remove an id from `job_audit`.
    audit(store, None, "resource", store.type_name(type_code))?;
    Ok((type_code, current()?))
}

fn audit(store: &Store, job: Option<i64>, action: &str, detail: &str) -> Result<()> {
    const INSERT: &str = "INSERT INTO @store@.job_audit (done_by, session_role, job, action, detail) VALUES ($1, $2, $3, $4, $5)";
    let [role, session_role] = [scope::current_role(), scope::session_role()].map(catalog::role_name);
    let job = job.map_or(Value::NO_INT8, Value::Int8);
    store
        .modify(
            INSERT,
            &[Value::Text(&role), Value::Text(&session_role), job, Value::Text(action), Value::Text(detail)],
        )
        .map(drop)
}
