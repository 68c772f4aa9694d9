//! The coordinator's part in a write: rights, the order of locks, the log, and what follows from new versions.

use std::collections::BTreeMap;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::resource::Resource;
use fhir_core::rest::Name;
use fhir_core::{Error, Result, wire_format};

use super::call::{Cluster, OnItem};
use super::layout::Shards;
use super::message::{Incoming, Work, WriteParameters, WriteRequest};
use super::session::WriteSummary;
use crate::log::pending;
use crate::pg::datum::Value;
use crate::pg::{self, scope};
use crate::registry::indexer::Indexer;
use crate::settings;
use crate::store::Store;
use crate::store::head::Identity;
use crate::write::tables::LOAD_ROWS;
use crate::write::writer::{PlainSql, Upserted, Writer};
use crate::write::{Existing, Intent, Outcome, conditions, context};

impl Writer for Shards {
    fn upsert(
        &self,
        store: &Store,
        resources: &[&Resource],
        existing: Existing,
        _: bool,
    ) -> Result<Upserted> {
        Ok(self
            .of_store(store)
            .upsert(resources, existing)?
            .into_iter()
            .map(|outcome| (outcome, None))
            .collect())
    }

    fn delete(&self, store: &Store, mut resources: Vec<&Name>) -> Result<u64> {
        let cluster = self.of_store(store);
        cluster.prepare_to_write(resources.iter().map(|(code, id)| (*code, hash::key(id))))?;
        cluster.keep_deletable(&mut resources)?;
        PlainSql.delete(store, resources)
    }

    fn lock(&self, store: &Store, code: TypeCode, id: &str, intent: Intent) -> Result<Option<i32>> {
        let cluster = self.of_store(store);
        cluster.prepare_to_write([(code, hash::key(id))].into_iter())?;
        let version = PlainSql.lock(store, code, id, intent)?;
        Ok(if version.is_some() && cluster.may_lock(code, id)? { version } else { None })
    }
}

impl Cluster<'_> {
    /// Checks the caller's rights, since the shards write as the owner. Also locks the resources on the coordinator, in
    /// one order: each shard would lock its rows at its own pace, so two writers could deadlock.
    pub fn prepare_to_write(self, identities: impl Iterator<Item = Identity>) -> Result<()> {
        self.store.require_every_write()?;
        self.store.triggers.check_they_fire()?;
        let lock_keys = identities.map(|(code, key)| hash::combine(key, code.0.into()));
        conditions::lock_keys(self.store, &Vec::from_iter(lock_keys))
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

    /// Records the erasing transaction. The row lock serializes erasures, so a reader can tell whether one has
    /// committed since its snapshot.
    pub fn note_erasure(self) -> Result<()> {
        let tx = Value::Int8(pending::transaction_key(self.store)?);
        self.store.modify("UPDATE @store@.shard_erasure SET tx = $1", &[tx]).map(drop)
    }

    /// Each item of `works` has the positions of the shards that must do that work.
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
        let context = context::of(store);
        let registry = Indexer::new(store).for_any_type()?;
        let parameters = WriteParameters {
            tx: pending::transaction_key(store)?,
            instant: pg::now().max(pending::own_newest(store) + 1),
            is_load,
            checks_references: settings::checks_references(),
            strict_base_url: context.strict_base_url(),
            has_user_triggers: store.triggers.has_user_triggers,
        };
        let (mut tasks, mut task_of) = (Vec::new(), BTreeMap::new());
        for (positions, work) in works {
            task_of.extend(positions.into_iter().map(|position| (position, tasks.len())));
            tasks.push(wire_format::to_bytes(&WriteRequest { parameters: parameters.clone(), work }));
        }
        let (positions, mut versions, mut watched) =
            (task_of.keys().copied().collect(), Vec::new(), Vec::new());
        Cluster { registry: &registry, ..self }.send_writes(
            positions,
            &|position| &tasks[task_of[&position]],
            &mut |bytes| {
                let mut summary: WriteSummary = wire_format::take(bytes)?;
                context.count(store, summary.tallies, summary.newest);
                watched.append(&mut summary.watched);
                versions.append(&mut summary.versions);
                on_outcome(bytes)
            },
        )?;
        context.check_references(store, &Vec::from_iter(&versions))?;
        context.after_write(store, watched)
    }
}
