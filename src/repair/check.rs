//! Compares the private tables with `resource` and with a fresh extraction of every version, under one snapshot.

use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::extract_leniently;
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::{self, Key};
use fhir_core::resource::check_id;
use fhir_core::rest::Revision;
use fhir_core::{Error, Result, SqlState};

use super::{Finding, OnFinding};
use crate::pg::datum::{Instant, Row, StoredJsonb, Value};
use crate::pg::sql::{Access, Flow};
use crate::registry::versions::{IndexedVersion, VersionRange};
use crate::store::Store;

/// It runs as the owner, on one partition.
pub fn tables(store: &Store, report: OnFinding) -> Result<()> {
    store.as_owner(|| {
        let unknown = |code: TypeCode, text: String| Finding {
            resource_type: store
                .definitions()
                .resource_types()
                .find(|known| *known == code)
                .map(|code| store.type_name(code).into()),
            ..Finding::of_store(text)
        };
        misplaced_versions(store, &mut |_, code, key, number| {
            let text = format!("the row with the key {key} holds the search values of another resource");
            report(Finding { version: Some(number), ..unknown(code, text) });
        })?;
        let expected_entries = resources(store, report)?;
        let all =
            store.partitions().collect("SELECT count(*) FROM @ordered@", &[], |row| row.get::<i64>(0))?;
        if all == [expected_entries] {
            return Ok(());
        }
        stray_entries(store, &mut |entry, id| {
            let text = format!("an ordered entry with the key {} belongs to no indexed value", entry.key);
            report(Finding {
                id: id.map(str::to_owned),
                ..unknown(TypeCode((entry.lane >> 16) as u16), text)
            });
        })
    })
}

/// Finds the rows of `head` and `history` whose packed values are not those of their type and key.
pub(super) fn misplaced_versions(
    store: &Store,
    found: &mut dyn FnMut(bool, TypeCode, Key, i32),
) -> Result<()> {
    const SELECT: &str = "
        SELECT false, type, key, version_id, substr(packed, 1, 100) FROM @head@
        UNION ALL SELECT true, type, key, version_id, substr(packed, 1, 100) FROM @history@";
    store.partitions().select(SELECT, Access::Indexed, &[], &mut |row| {
        let (code, key, packed) =
            (TypeCode(row.get::<i16>(1)? as u16), row.get(2)?, Packed::new(row.get(4)?));
        if (packed.resource_type, packed.key()) != (code, key) {
            found(row.get(0)?, code, key, row.get(3)?);
        }
        Ok(Flow::Continue)
    })
}

/// Reports each problem that names a resource, and returns how many ordered entries of the heads exist.
pub(super) fn resources(store: &Store, report: OnFinding) -> Result<i64> {
    unindexed_rows(store, report)?;
    orphaned_history(store, report)?;
    let mut ordered = 0;
    for range in store.definitions().resource_types().flat_map(VersionRange::whole) {
        range.walk(store, &mut |version| {
            if version.values().resource_type != range.code {
                return Ok(Flow::Continue);
            }
            let mut problems = Vec::from_iter(compare_values(store, version)?);
            if !range.is_past {
                let (expected, found) = count_ordered(store, version.values())?;
                ordered += found;
                problems.extend(
                    (found < expected)
                        .then(|| format!("{} of its ordered entries are missing", expected - found)),
                );
            }
            for text in problems {
                report(Finding::of_version(store, range.code, &version.values().id(), version.number, text));
            }
            Ok(Flow::Continue)
        })?;
    }
    Ok(ordered)
}

/// The columns of a row of `resource` that its document and its head must agree with.
pub(super) struct Stored<'a> {
    pub type_name: &'a str,
    pub id: &'a str,
    pub revision: Revision,
    pub key: Key,
    pub document: Json<'a>,
}

impl<'a> Stored<'a> {
    /// From the first six columns of `resource`.
    pub fn read(row: Row<'a>) -> Result<Self> {
        let revision = Revision { version: row.get(2)?, last_updated: row.get::<Instant>(3)?.0 };
        let document = row.get::<StoredJsonb>(4)?.json();
        Ok(Self { type_name: row.get(0)?, id: row.get(1)?, revision, key: row.get(5)?, document })
    }

    pub fn check_is_resource(&self) -> Result<()> {
        self.document.check_limits()?;
        check_id(self.id)?;
        // The versions that follow must still fit the column.
        if self.revision.version > i32::MAX / 2 {
            return Err(Error::limit(format!("its version {} is too high", self.revision.version)));
        }
        match self.has_own_name() {
            true => Ok(()),
            false => Err(Error::invalid("its document has another type or id than its columns")),
        }
    }

    fn has_own_name(&self) -> bool {
        self.document.text("resourceType") == Some(self.type_name)
            && self.document.text("id") == Some(self.id)
    }

    /// Whether the row is as the trigger before each write leaves it.
    pub fn is_stamped(&self) -> bool {
        self.has_own_name() && Revision::of(self.document) == self.revision && self.key == hash::key(self.id)
    }
}

fn unindexed_rows(store: &Store, report: OnFinding) -> Result<()> {
    const SELECT: &str = "
        SELECT resource_type, id, version_id, last_updated, resource, key, EXISTS (
            SELECT FROM @head@ h WHERE h.type = array_position($1, r.resource_type)::smallint AND h.key = r.key
            AND h.version_id = r.version_id AND h.last_updated = r.last_updated AND h.operation <> 3)
        FROM @resource@ r";
    let names: Vec<_> = store.definitions().resource_types().map(|code| store.type_name(code)).collect();
    store.partitions().select(SELECT, Access::Indexed, &[Value::Texts(&names)], &mut |row| {
        let stored = Stored::read(row)?;
        let text = match (row.get(6)?, stored.is_stamped()) {
            (false, _) => "the index does not have this version",
            (true, false) => "its type, id or meta differs from its columns",
            (true, true) => return Ok(Flow::Continue),
        };
        let (resource_type, id) = (Some(stored.type_name.to_owned()), Some(stored.id.to_owned()));
        report(Finding { resource_type, id, version: Some(stored.revision.version), text: text.into() });
        Ok(Flow::Continue)
    })
}

fn orphaned_history(store: &Store, report: OnFinding) -> Result<()> {
    const SELECT: &str = "
        SELECT packed, version_id FROM @history@ old WHERE NOT EXISTS (
            SELECT FROM @head@ WHERE type = old.type AND key = old.key AND version_id > old.version_id)";
    store.partitions().select(SELECT, Access::Indexed, &[], &mut |row| {
        let values = Packed::new(row.get(0)?);
        if store.definitions().resource_types().any(|code| code == values.resource_type) {
            let text = "the history has this version, and the index has no later one";
            report(Finding::of_version(store, values.resource_type, &values.id(), row.get(1)?, text));
        }
        Ok(Flow::Continue)
    })
}

fn compare_values(store: &Store, version: IndexedVersion) -> Result<Option<String>> {
    let (registry, values) = (&store.registry, version.values());
    let is_waiting = version.is_stale(registry)?
        && values.types().any(|code| registry.entries_of(code).iter().any(|entry| entry.is_unsettled()));
    let problem = version.with_document(store, |document| {
        if let Err(error) = document.check_limits() {
            return Ok(Some(error.message));
        }
        let fresh = extract_leniently(registry, values.resource_type, document)?;
        if fresh == version.packed {
            return Ok(None);
        }
        // A version that waits for a job must be right in the parameters that are ready.
        let (fresh, index) = (Packed::new(&fresh), registry.type_index(values.resource_type)?);
        let has_embedded = fresh.types().count() > 1;
        let differing = index.parameters.iter().filter(|parameter| {
            let is_excused = !parameter.is_ready() || has_embedded && parameter.has_references();
            !(is_waiting && is_excused)
                && parameter
                    .sources
                    .iter()
                    .any(|source| fresh.values(source.slot).0.0 != values.values(source.slot).0.0)
        });
        let codes: Vec<_> = differing.map(|parameter| parameter.code()).collect();
        Ok(match codes.is_empty() {
            true => (!is_waiting).then(|| "its indexed values differ from a fresh extraction".to_owned()),
            false => {
                Some(format!("its indexed values differ from a fresh extraction for {}", codes.join(", ")))
            }
        })
    });
    match problem {
        Err(error) if error.state == SqlState::DAMAGED && version.replaced_by.is_some() => {
            Ok(Some(error.message))
        }
        Ok(None) => Ok(Some("the index has a version that the store does not hold".to_owned())),
        problem => problem.map(Option::flatten),
    }
}

/// How many ordered entries a head should have, and how many of those exist.
fn count_ordered(store: &Store, values: Packed) -> Result<(i64, i64)> {
    const COUNT: &str = "
        SELECT count(*) FROM unnest($2, $3) wanted (lane, value), LATERAL (
            SELECT FROM @ordered@ WHERE lane = wanted.lane AND value = wanted.value AND key = $1 OFFSET 0) found";
    let entries = store.registry.ordered_entries(values)?;
    let (lanes, points): (Vec<i32>, Vec<&[u8]>) =
        entries.iter().map(|(lane, point)| (*lane, &**point)).unzip();
    let arguments = [Value::Int8(values.key()), Value::Int4s(&lanes), Value::ByteStrings(&points)];
    Ok((
        lanes.len() as i64,
        store.partitions().collect(COUNT, &arguments, |row| row.get(0))?.pop().unwrap_or(0),
    ))
}

#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct OrderedEntry<'a> {
    pub lane: i32,
    pub value: &'a [u8],
    pub key: Key,
}

/// Finds the rows of `ordered` that follow from no head, each with the id of its resource if there is one.
pub(super) fn stray_entries(store: &Store, found: &mut dyn FnMut(OrderedEntry, Option<&str>)) -> Result<()> {
    const SELECT: &str = "
        SELECT o.lane, o.value, o.key, (SELECT packed FROM @head@ WHERE type = (o.lane >> 16)::smallint AND key = o.key)
        FROM @ordered@ o";
    store.partitions().select(SELECT, Access::Indexed, &[], &mut |row| {
        let entry = OrderedEntry { lane: row.get(0)?, value: row.get(1)?, key: row.get(2)? };
        let head = row.get::<Option<&[u8]>>(3)?.map(Packed::new).filter(|head| head.key() == entry.key);
        let entries = head.map_or(Ok(Vec::new()), |head| store.registry.ordered_entries(head))?;
        if !entries.contains(&(entry.lane, entry.value.into())) {
            found(entry, head.map(Packed::id).as_deref());
        }
        Ok(Flow::Continue)
    })
}
