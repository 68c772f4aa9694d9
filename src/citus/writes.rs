//! The coordinator's part in a write: rights, the order of locks, the log, and what follows from new versions.

use std::collections::BTreeMap;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::{self, Key};
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, wire_format};

use super::call::{Cluster, OnItem};
use super::copies;
use super::intake::Report;
use super::message::{self, Cell, Incoming, Terms, Work, Writing};
use crate::pg::datum::{self, Value};
use crate::pg::sql::OnRow;
use crate::pg::{self, scope};
use crate::registry::indexer::Indexer;
use crate::registry::versions::Span;
use crate::repair::Finding;
use crate::settings;
use crate::store::head::{Identity, LOAD_ROWS};
use crate::store::record::Followup;
use crate::store::write::{Existing, Outcome};
use crate::store::{conditions, references};
use crate::time::pending;

/// The fewest versions that a shard is asked to index at a time, unless the whole batch is smaller.
const MIN_SHARE_OF_BATCH: usize = 10;

impl Cluster<'_> {
    /// The shards write as the owner, so the caller's rights are checked here. Each shard would lock its rows
    /// at its own pace, so the order that keeps two writers from a deadlock is kept here too.
    pub fn prepare_to_write(self, identities: impl Iterator<Item = Identity>) -> Result<()> {
        self.store.require_every_write()?;
        self.store.triggers.check_they_fire()?;
        let claims = identities.map(|(code, key)| hash::combine(key, code.0.into()));
        conditions::claim_keys(self.store, &Vec::from_iter(claims))
    }

    pub fn upsert(self, resources: &[&Resource], existing: Existing) -> Result<Vec<Outcome>> {
        self.prepare_to_write(
            resources.iter().map(|resource| (resource.type_code, hash::key(&resource.id))),
        )?;
        let mut shares: BTreeMap<usize, Vec<Incoming>> = BTreeMap::new();
        for (number, Resource { id, document, origin, .. }) in resources.iter().enumerate() {
            document.root().check_limits()?;
            let incoming = Incoming { number, origin: origin.as_deref(), document: document.as_bytes() };
            shares.entry(self.shards.position(hash::key(id))).or_default().push(incoming);
        }
        let works =
            shares.into_iter().map(|(at, resources)| (vec![at], Work::Upsert { existing, resources }));
        let mut outcomes = vec![Outcome::Unchanged; resources.len()];
        self.write(works, resources.len() > LOAD_ROWS, &mut |bytes| {
            let written: Vec<(usize, Outcome)> = wire_format::take(bytes)?;
            written.into_iter().for_each(|(number, outcome)| outcomes[number] = outcome);
            Ok(())
        })?;
        if self.store.has_policies()? {
            self.check_upsert(resources, existing, &outcomes);
        }
        Ok(outcomes)
    }

    /// Runs a statement that writes or locks on each shard that holds one of the keys.
    pub fn modify(self, keys: &[Key], template: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
        let work = Work::Modify { template, values: message::cells(values)? };
        let mut total = 0;
        self.write([(self.shards.holding(keys.iter().copied()), work)], false, &mut |bytes| {
            let (count, rows): (u64, Vec<&[u8]>) = wire_format::take(bytes)?;
            total += count;
            rows.into_iter().try_for_each(|mut row| {
                let cells: Vec<Cell> = wire_format::take(&mut row)?;
                datum::with_row(&message::values(&cells)?, &mut *on_row).map(drop)
            })
        })?;
        Ok(total)
    }

    /// Each shard indexes its share of a batch. The span goes on where the slowest has stopped.
    pub fn reindex(self, span: &Span, size: usize) -> Result<(u64, Option<Key>)> {
        let size = size.div_ceil(self.shards.ranges.len()).max(size.min(MIN_SHARE_OF_BATCH));
        let (mut total, mut next_keys) = (0, Vec::new());
        self.write([(self.shards.all(), Work::Reindex { span: span.clone(), size })], false, &mut |bytes| {
            let (count, next_key): (u64, Option<Key>) = wire_format::take(bytes)?;
            total += count;
            next_keys.extend(next_key);
            Ok(())
        })?;
        Ok((total, next_keys.into_iter().min()))
    }

    pub fn reindex_resource(self, code: TypeCode, id: &str) -> Result<()> {
        self.write(
            [(self.shards.holding([hash::key(id)]), Work::ReindexResource(code, id))],
            false,
            &mut |_| Ok(()),
        )
    }

    /// Each shard mends its own tables, and `mended` gets the findings.
    pub fn repair(self, mended: &mut dyn FnMut(Finding)) -> Result<()> {
        self.note_erasure()?;
        self.write([(self.shards.all(), Work::Repair)], false, &mut |bytes| {
            wire_format::take(bytes).map(|findings: Vec<Finding>| findings.into_iter().for_each(&mut *mended))
        })?;
        copies::note_registry(self.store);
        copies::note_terminology(self.store, super::terminology::all_names(self.store)?);
        Ok(())
    }

    /// Erasers take turns, so that a reader can tell whether one has committed since its snapshot.
    pub fn note_erasure(self) -> Result<()> {
        let tx = Value::Int8(pending::transaction_key(self.store)?);
        self.store.modify("UPDATE @store@.shard_erasure SET tx = $1", &[tx]).map(drop)
    }

    /// Each work comes with the positions of the shards that are to do it.
    pub(super) fn write<'w>(
        self,
        works: impl IntoIterator<Item = (Vec<usize>, Work<'w>)>,
        is_load: bool,
        on_outcome: OnItem,
    ) -> Result<()> {
        let store = self.store;
        if scope::snapshot_is_fixed() {
            // A worker's snapshot is younger than the coordinator's, so it would miss a lost update.
            return Err(Error::unsupported("a distributed store cannot be written above READ COMMITTED")
                .with_hint("Use READ COMMITTED, and if_match where a write depends on what was read."));
        }
        let registry = Indexer::new(store).for_any_type()?;
        let terms = Terms {
            tx: pending::transaction_key(store)?,
            instant: pg::now().max(pending::own_newest(store) + 1),
            is_load,
            reports_all: settings::checks_references(),
            strict_base_url: references::strict_base_url(store),
            has_user_triggers: store.triggers.have_company,
        };
        let (mut tasks, mut task_of) = (Vec::new(), BTreeMap::new());
        for (positions, work) in works {
            task_of.extend(positions.into_iter().map(|position| (position, tasks.len())));
            tasks.push(wire_format::to_bytes(&Writing { terms: terms.clone(), work }));
        }
        let (positions, mut versions) = (task_of.keys().copied().collect(), Vec::new());
        Cluster { registry: &registry, ..self }.tell(
            positions,
            &|position| &tasks[task_of[&position]],
            &mut |bytes| {
                let mut report: Report = wire_format::take(bytes)?;
                pending::count(store, report.tallies.0, report.newest);
                copies::note_terminology(store, report.terminology);
                versions.append(&mut report.versions);
                on_outcome(bytes)
            },
        )?;
        let mut followup = Followup::default();
        versions.iter().try_for_each(|version| followup.note(store, version))?;
        references::check(store, versions.iter())?;
        followup.finish(store)
    }
}
