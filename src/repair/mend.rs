//! Makes `head`, `ordered` and `history` agree with `resource`.
//!
//! A version whose document is gone cannot be kept, so it leaves the history as an erased one does. A row that the
//! index lacks, and the deletion of a row that is gone, become changes of the repairing transaction.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::{Packed, hash};
use fhir_core::resource::known_type;
use fhir_core::rest::Revision;
use fhir_core::{Error, Result, SqlState, wire_format};

use super::check::{self, OrderedEntry, Stored};
use super::{Finding, OnFinding};
use crate::log::tally::{Tallies, Tally};
use crate::pg::datum::{Row, Value};
use crate::pg::sorter::Sorter;
use crate::pg::{self, scope};
use crate::registry::indexer::Indexer;
use crate::store::head::{self, Identity, Operation, Version};
use crate::store::{Store, old_versions};
use crate::write::watched::WatchedWrites;
use crate::write::{self, context, tables};

/// It runs as the owner, with the writers locked out, on one partition.
pub fn tables(store: &Store, report: OnFinding) -> Result<()> {
    remove_misplaced_versions(store, report)?;
    remove_stray_entries(store, report)?;
    let mut names = Sorter::new();
    scope::with_latest_snapshot(|| {
        check::resources(store, &mut |problem| {
            names.put(&wire_format::to_bytes(&(problem.resource_type, problem.id)))
        })
    })?;
    let (mut watched, mut last) = (WatchedWrites::default(), Vec::new());
    while let Some(name) = names.next().map(<[u8]>::to_vec) {
        pg::check_for_interrupts();
        if name != last {
            let (type_name, id): (Option<&str>, Option<&str>) = wire_format::take(&mut &name[..])?;
            let (type_name, id) = type_name.zip(id).unwrap_or_default();
            let mended = known_type(store.definitions(), type_name).and_then(|code| {
                let mut resource =
                    Mending { store, identity: (code, hash::key(id)), id, report: &mut *report };
                scope::with_latest_snapshot(|| resource.mend())
            });
            let located = |error: Error| error.at(format_args!("{type_name}/{id}"));
            if let Some(version) = mended.map_err(located)? {
                watched.note(store, version.values());
            }
        }
        last = name;
    }
    watched.finish(store)?;
    tables::merge_pending(store)
}

fn remove_misplaced_versions(store: &Store, report: OnFinding) -> Result<()> {
    let mut misplaced = Sorter::new();
    scope::with_latest_snapshot(|| {
        check::misplaced_versions(store, &mut |is_past, code, key, number| {
            misplaced.put(&wire_format::to_bytes(&(is_past, code, key, number)));
        })
    })?;
    while let Some(mut record) = misplaced.next() {
        let (is_past, code, key, number) = wire_format::take(&mut record)?;
        remove_version(store, is_past, (code, key), number)?;
        let text = format!(
            "the row with the key {key} was removed, since it held the search values of another resource"
        );
        report(Finding { version: Some(number), ..Finding::of_store(text) });
    }
    Ok(())
}

fn remove_version(store: &Store, is_past: bool, (code, key): Identity, number: i32) -> Result<()> {
    let table = if is_past { "history" } else { "head" };
    let delete = format!("DELETE FROM @{table}@ WHERE type = $1 AND key = $2 AND version_id = $3");
    store
        .partitions()
        .modify(&delete, &[Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)])
        .map(drop)
}

fn remove_stray_entries(store: &Store, report: OnFinding) -> Result<()> {
    const DELETE: &str = "DELETE FROM @ordered@ WHERE lane = $1 AND value = $2 AND key = $3";
    let (mut strays, mut count) = (Sorter::new(), 0);
    scope::with_latest_snapshot(|| {
        check::stray_entries(store, &mut |entry, _| strays.put(&wire_format::to_bytes(&entry)))
    })?;
    while let Some(mut record) = strays.next() {
        let OrderedEntry { lane, value, key } = wire_format::take(&mut record)?;
        count +=
            store.partitions().modify(DELETE, &[Value::Int4(lane), Value::Bytes(value), Value::Int8(key)])?;
    }
    if count > 0 {
        report(Finding::of_store(format!(
            "{count} ordered entries that belonged to no indexed value were removed"
        )));
    }
    Ok(())
}

/// One resource that the check has named.
struct Mending<'a> {
    store: &'a Store,
    identity: Identity,
    id: &'a str,
    report: OnFinding<'a>,
}

struct StoredRow {
    revision: Revision,
    is_stamped: bool,
    document: Jsonb,
}

impl Mending<'_> {
    /// Returns the resource's newest version if that has changed.
    fn mend(&mut self) -> Result<Option<Version>> {
        let head = head::visible(self.store, [self.identity].into_iter())?.remove(&self.identity);
        if head.as_ref().is_some_and(|head| head.values().id() != self.id) {
            return Err(Error::new(
                SqlState::CONFLICT,
                "its id has the same 64-bit hash as another of its type",
            ));
        }
        let newest_old = self.mend_history()?;
        head.as_ref().map_or(Ok(()), |head| self.add_missing_entries(head))?;
        let revision_of = |head: &Version| Revision { version: head.number, last_updated: head.last_updated };
        let sound_head = head.as_ref().filter(|head| newest_old.is_none_or(|old| old.version < head.number));
        let newest = sound_head.map(revision_of).or(newest_old);
        match (self.stored_row()?, sound_head) {
            (Some(row), Some(head))
                if !head.is_deletion() && row.is_stamped && row.revision == revision_of(head) =>
            {
                self.reindex_head(head, &row.document)
            }
            (Some(row), _) => self.record_row(row, head.as_ref(), newest).map(Some),
            (None, Some(head)) if head.is_deletion() => Ok(None),
            (None, _) => newest.map(|newest| self.record_deletion(head.as_ref(), newest)).transpose(),
        }
    }

    fn code(&self) -> TypeCode {
        self.identity.0
    }

    fn tell(&mut self, version: i32, text: &str) {
        (self.report)(Finding::of_version(self.store, self.identity.0, self.id, version, text));
    }

    fn stored_row(&self) -> Result<Option<StoredRow>> {
        const SELECT: &str = "
            SELECT resource_type, id, version_id, last_updated, resource, key FROM @resource@
            WHERE resource_type = $1 AND id = $2";
        let read = |row: Row| {
            let stored = Stored::read(row)?;
            stored.check_is_resource().map_err(|error| {
                error.with_hint("Disable the table's triggers, correct or delete the row, and repair again.")
            })?;
            Ok(StoredRow {
                revision: stored.revision,
                is_stamped: stored.is_stamped(),
                document: stored.document.to_jsonb()?,
            })
        };
        let name = [Value::Text(self.store.type_name(self.code())), Value::Text(self.id)];
        Ok(self.store.partitions().collect(SELECT, &name, read)?.pop())
    }

    /// A malformed value that was stored past the triggers matches nothing, as in an old version.
    fn pack(&self, document: &Jsonb) -> Result<(Vec<u8>, i64)> {
        Indexer::new(self.store).pack_past(self.code(), document.root())
    }

    /// Mends the resource's rows in `history`, and returns the newest old version that there was.
    fn mend_history(&mut self) -> Result<Option<Revision>> {
        const UPDATE: &str = "
            UPDATE @history@ SET packed = $4, indexed_with = nullif($5, 0) WHERE type = $1 AND key = $2 AND version_id = $3";
        let (store, (code, key), mut newest) = (self.store, self.identity, None);
        for (old, _) in old_versions::with_head(store, self.identity)?
            .iter()
            .filter(|(_, replaced_by)| replaced_by.is_some())
        {
            newest = Some(Revision { version: old.number, last_updated: old.last_updated });
            match old_versions::document(store, self.identity, old.number) {
                Ok(Some((_, document))) => {
                    let (packed, indexed_with) = self.pack(&document)?;
                    if packed != old.packed {
                        let version = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(old.number)];
                        store.partitions().modify(
                            UPDATE,
                            &[&version[..], &[Value::Bytes(&packed), Value::Int8(indexed_with)]].concat(),
                        )?;
                        self.tell(old.number, "the old version was indexed again");
                    }
                }
                Ok(None) => {}
                Err(error) if error.state == SqlState::DAMAGED => {
                    remove_version(store, true, self.identity, old.number)?;
                    self.tell(old.number, "the old version was removed, since its document is damaged");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(newest)
    }

    fn add_missing_entries(&mut self, head: &Version) -> Result<()> {
        const INSERT: &str = "INSERT INTO @ordered@ SELECT $1, unnest($2), unnest($3) ON CONFLICT DO NOTHING";
        let entries = self.store.registry.ordered_entries(head.values())?;
        let (lanes, values): (Vec<i32>, Vec<&[u8]>) =
            entries.iter().map(|(lane, value)| (*lane, &**value)).unzip();
        let added = self.store.partitions().modify(
            INSERT,
            &[Value::Int8(self.identity.1), Value::Int4s(&lanes), Value::ByteStrings(&values)],
        )?;
        if added > 0 {
            self.tell(head.number, &format!("{added} of its ordered entries were added again"));
        }
        Ok(())
    }

    fn reindex_head(&mut self, head: &Version, document: &Jsonb) -> Result<Option<Version>> {
        let (packed, indexed_with) = self.pack(document)?;
        if packed == head.packed {
            return Ok(None);
        }
        let version = Version { packed, indexed_with, ..head.clone() };
        tables::replace_heads(self.store, &[(Some(head), version.clone())])?;
        self.tell(head.number, "the version was indexed again");
        Ok(Some(version))
    }

    fn record_row(
        &mut self,
        mut row: StoredRow,
        head: Option<&Version>,
        newest: Option<Revision>,
    ) -> Result<Version> {
        let Revision { version: last_number, last_updated: last_instant } =
            newest.unwrap_or(Revision { version: 0, last_updated: 0 });
        if !row.is_stamped || row.revision.version <= last_number || row.revision.last_updated <= last_instant
        {
            let version = row.revision.version.max(last_number + 1);
            let (last_updated, document) =
                write::restamp(self.store, self.code(), self.id, version, last_instant + 1)?;
            row = StoredRow { revision: Revision { version, last_updated }, is_stamped: true, document };
            self.tell(version, "the row was given this version number, and a new lastUpdated");
        }
        let is_update = head.map_or(row.revision.version > 1, |head| !head.is_deletion());
        let operation = if is_update { Operation::Update } else { Operation::Create };
        let (packed, indexed_with) = self.pack(&row.document)?;
        let Revision { version: number, last_updated } = row.revision;
        let version =
            self.install(head, Version { tx: 0, last_updated, number, operation, packed, indexed_with })?;
        self.tell(number, "the row was recorded as this version");
        Ok(version)
    }

    fn record_deletion(&mut self, head: Option<&Version>, newest: Revision) -> Result<Version> {
        let (number, last_updated) =
            (newest.version + 1, context::of(self.store).now().max(newest.last_updated + 1));
        let (operation, packed) = (Operation::Delete, Packed::deleted(self.code(), self.id));
        let version =
            self.install(head, Version { tx: 0, last_updated, number, operation, packed, indexed_with: 0 })?;
        self.tell(number, "the row is gone, and its deletion was recorded as this version");
        Ok(version)
    }

    /// Makes a version the head, as a change of this transaction.
    fn install(&mut self, head: Option<&Version>, new: Version) -> Result<Version> {
        let (store, tx) = (self.store, context::of(self.store).transaction_key(self.store)?);
        let new = Version { tx, ..new };
        match head {
            Some(old) if old_versions::version(store, self.identity, old.number)?.is_some() => {}
            Some(old) if old.is_deletion() => {
                tables::add_old_versions(store, &[(old.clone(), Vec::new())], tx)?
            }
            Some(old) => {
                self.tell(old.number, "the version was removed from the history, since its document is lost")
            }
            None => {}
        }
        tables::replace_heads(store, &[(head, new.clone())])?;
        let tally = Tally { resources: i64::from(!new.is_deletion()), changes: 1 };
        context::of(store).count(store, Tallies([(self.code(), tally)].into()), new.last_updated);
        Ok(new)
    }
}
