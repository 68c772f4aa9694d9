//! `fhir_check`: the index of every version against a fresh extraction, under one snapshot.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::Packed;
use fhir_core::index::extract::extract_leniently;
use fhir_core::index::hash::Key;
use fhir_core::portable;
use serde::{Deserialize, Serialize};

use crate::citus::message::Reading;
use crate::pg::datum::Value;
use crate::pg::sql::{Access, Flow};
use crate::registry::versions::{Indexed, Span};
use crate::store::Store;

#[derive(Serialize, Deserialize)]
pub struct Problem<'a> {
    pub resource_type: &'a str,
    pub id: Option<&'a str>,
    pub version: Option<i32>,
    pub text: &'a str,
}

type Tell<'t> = &'t mut dyn FnMut(Problem);

pub fn check(store: &Store, tell: Tell) -> Result<()> {
    store.require_admin_of_all()?;
    let Some(cluster) = store.cluster() else { return check_tables(store, tell) };
    cluster
        .ask(cluster.shards.all(), &Reading::Check, &mut |bytes| portable::take(bytes).map(&mut *tell))
        .map(drop)
}

pub fn check_tables(store: &Store, tell: Tell) -> Result<()> {
    store.as_owner(|| {
        unindexed_resources(store, tell)?;
        let mut ordered = 0;
        for span in store.definitions().resource_types().flat_map(Span::whole) {
            span.walk(store, &mut |version| {
                let mut problems = Vec::from_iter(compare_values(store, version)?);
                if !span.is_past {
                    let (expected, found) = count_ordered(store, version.values())?;
                    ordered += found;
                    problems.extend(
                        (found < expected)
                            .then(|| format!("{} of its ordered entries are missing", expected - found)),
                    );
                }
                let (resource_type, id) = (store.type_name(span.code), version.values().id());
                problems.iter().for_each(|text| {
                    tell(Problem { resource_type, id: Some(&id), version: Some(version.number), text })
                });
                Ok(Flow::Continue)
            })?;
        }
        let all = store.collect("SELECT count(*) FROM @store@.ordered", &[], |row| row.get::<i64>(0))?;
        if all == [ordered] { Ok(()) } else { stray_entries(store, tell) }
    })
}

fn unindexed_resources(store: &Store, tell: Tell) -> Result<()> {
    const SELECT: &str = "
        SELECT resource_type, id, version_id FROM @store@.resource r WHERE NOT EXISTS (
            SELECT FROM @store@.head h WHERE h.type = array_position($1, r.resource_type)::smallint AND h.key = r.key
            AND h.version_id = r.version_id AND h.operation <> 3)";
    let names: Vec<_> = store.definitions().resource_types().map(|code| store.type_name(code)).collect();
    store.select(SELECT, Access::Indexed, &[Value::Texts(&names)], &mut |row| {
        let (resource_type, id, version) = (row.get(0)?, row.get(1)?, row.get(2)?);
        tell(Problem { resource_type, id, version, text: "the index does not have this version" });
        Ok(Flow::Continue)
    })
}

fn compare_values(store: &Store, version: Indexed) -> Result<Option<String>> {
    let (registry, values) = (&store.registry, version.values());
    let is_waiting = version.is_stale(registry)?
        && values.types().any(|code| registry.entries_of(code).iter().any(|entry| entry.is_unsettled()));
    let problem = version.with_document(store, |document| {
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
    })?;
    Ok(problem.unwrap_or_else(|| Some("the index has a version that the store does not hold".to_owned())))
}

/// How many ordered entries a head should have, and how many of those exist.
fn count_ordered(store: &Store, values: Packed) -> Result<(i64, i64)> {
    const COUNT: &str = "
        SELECT count(*) FROM unnest($2, $3) wanted (lane, value), LATERAL (
            SELECT FROM @store@.ordered WHERE lane = wanted.lane AND value = wanted.value AND key = $1 OFFSET 0) found";
    let entries = store.registry.ordered_entries(values)?;
    let (lanes, points): (Vec<i32>, Vec<&[u8]>) =
        entries.iter().map(|(lane, point)| (*lane, &**point)).unzip();
    let arguments = [Value::Int8(values.key()), Value::Int4s(&lanes), Value::ByteStrings(&points)];
    Ok((lanes.len() as i64, store.collect(COUNT, &arguments, |row| row.get(0))?.pop().unwrap_or(0)))
}

fn stray_entries(store: &Store, tell: Tell) -> Result<()> {
    const SELECT: &str = "
        SELECT o.lane, o.value, o.key, (SELECT packed FROM @store@.head WHERE type = (o.lane >> 16)::smallint AND key = o.key)
        FROM @store@.ordered o";
    store.select(SELECT, Access::Indexed, &[], &mut |row| {
        let (entry, key) = ((row.get::<i32>(0)?, row.get::<&[u8]>(1)?), row.get::<Key>(2)?);
        let head = row.get::<Option<&[u8]>>(3)?.map(Packed::new);
        let entries = head.map_or(Ok(Vec::new()), |head| store.registry.ordered_entries(head))?;
        if !entries.contains(&(entry.0, entry.1.into())) {
            let code =
                store.definitions().resource_types().find(|code| *code == TypeCode((entry.0 >> 16) as u16));
            let (id, text) = (
                head.map(Packed::id),
                format!("an ordered entry with the key {key} belongs to no indexed value"),
            );
            let resource_type = code.map_or("", |code| store.type_name(code));
            tell(Problem { resource_type, id: id.as_deref(), version: None, text: &text });
        }
        Ok(Flow::Continue)
    })
}
