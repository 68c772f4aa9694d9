//! Erasure: removing versions permanently.
//!
//! A current version is first deleted the ordinary way, so that users' triggers, referential checks and the index all
//! follow. Then versions are removed from `history` and `head`, and the tallies of the transactions that wrote and
//! replaced them are corrected.

mod api;

use std::collections::{BTreeMap, BTreeSet};

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::{Error, Result, SqlState};

use crate::history::compartment::Compartment;
use crate::log::tally::{Tallies, Tally};
use crate::pg::datum::Value;
use crate::pg::{self, catalog, scope};
use crate::store::feature::{self, Erased, Feature, Tables};
use crate::store::head::{self, Identity, Version};
use crate::store::{Store, old_versions, policy};
use crate::write::{self, Intent, references};

pub static FEATURE: Feature = Feature {
    tables: Tables {
        definition: include_str!("../../sql/store/erase.sql"),
        names: &["erasure"],
        ..Tables::NONE
    },
    ..Feature::NONE
};

/// One resource's versions, oldest first, each with the transaction that replaced it.
type Versions = Vec<(Version, Option<i64>)>;

/// Removes a resource with all its versions, and returns how many it had.
pub fn erase(store: &Store, code: TypeCode, id: &str) -> Result<u64> {
    remove(store, "erase", &[(code, id.to_owned())], &|versions| Ok(vec![true; versions.len()]))
}

pub fn erase_version(store: &Store, code: TypeCode, id: &str, number: i32) -> Result<u64> {
    remove(store, "erase", &[(code, id.to_owned())], &|versions| {
        if versions.last().is_some_and(|(head, _)| head.number == number) {
            return Err(Error::invalid(format!(
                "version {number} is the newest, and only an old one can be erased alone"
            ))
            .with_hint("Store a corrected version first, or erase the whole resource."));
        }
        Ok(versions.iter().map(|(version, _)| version.number == number).collect())
    })
}

pub fn delete_history(store: &Store, code: TypeCode, id: &str) -> Result<u64> {
    remove(store, "delete_history", &[(code, id.to_owned())], &|versions| {
        Ok(versions.iter().map(|(_, replaced_by)| replaced_by.is_some()).collect())
    })
}

pub fn purge(store: &Store, compartment: &Compartment) -> Result<u64> {
    store.require_admin()?;
    let mut resources = BTreeSet::new();
    scope::with_latest_snapshot(|| {
        compartment.each_version(store, &mut |version, _| {
            resources.insert((version.values().resource_type, version.values().id().into_owned()));
        })
    })?;
    remove(store, "purge_patient", &Vec::from_iter(resources), &|versions| {
        // A version from before the resource named any patient is taken to be this patient's too.
        let last = versions.iter().rposition(|(version, _)| compartment.holds(version));
        let is_patients = |(position, (version, _)): (usize, &(Version, _))| {
            compartment.holds(version)
                || Some(position) < last
                    && !version.is_deletion()
                    && !compartment.is_of_some_patient(version.values())
        };
        let mut chosen: Vec<bool> = versions.iter().enumerate().map(is_patients).collect();
        if versions.iter().zip(&chosen).all(|((version, _), is_chosen)| *is_chosen || version.is_deletion()) {
            chosen.fill(true);
        }
        Ok(chosen)
    })
}

/// `resources` must be sorted. `choose` marks the versions of one resource that are to go.
fn remove(
    store: &Store,
    action: &str,
    resources: &[(TypeCode, String)],
    choose: &dyn Fn(&Versions) -> Result<Vec<bool>>,
) -> Result<u64> {
    store.require_admin()?;
    feature::all().try_for_each(|feature| (feature.before_erase)(store))?;
    references::deferring(store, || {
        let mut corrections = BTreeMap::new();
        let mut total = 0;
        for resource in resources {
            pg::check_for_interrupts();
            let removed = remove_versions(store, resource, choose, &mut corrections)?;
            if removed > 0 {
                record(store, action, resource, removed)?;
            }
            let remaining = &old_versions::version_numbers(store, (resource.0, hash::key(&resource.1)))?;
            let erased = Erased { name: resource, remaining };
            feature::all().try_for_each(|feature| (feature.after_erase)(store, &erased))?;
            total += removed as u64;
        }
        let (keys, tallies): (Vec<i64>, Vec<_>) =
            corrections.iter().map(|(tx, tallies)| (*tx, Tallies::encode(tallies))).unzip();
        let values =
            [Value::Int8s(&keys), Value::ByteStrings(&Vec::from_iter(tallies.iter().map(Vec::as_slice)))];
        store.modify("INSERT INTO @store@.correction SELECT unnest($1), unnest($2)", &values).map(|_| total)
    })
}

fn remove_versions(
    store: &Store,
    resource: &(TypeCode, String),
    choose: &dyn Fn(&Versions) -> Result<Vec<bool>>,
    corrections: &mut BTreeMap<i64, Tallies>,
) -> Result<usize> {
    const DELETE_OLD: &str = "DELETE FROM @history@ WHERE type = $1 AND key = $2 AND version_id = ANY ($3)";
    const DELETE_HEAD: &str = "DELETE FROM @head@ WHERE type = $1 AND key = $2 AND operation = 3";
    let (code, key) = (resource.0, hash::key(&resource.1));
    let mut versions = lock(store, resource, (code, key))?;
    let mut chosen = choose(&versions)?;
    for ((version, replaced_by), _) in versions.iter().zip(&chosen).filter(|(_, is_chosen)| **is_chosen) {
        if replaced_by.is_some() && !version.is_deletion() && is_hidden(store, version)? {
            return Err(hidden());
        }
    }
    let (count, is_whole) = (chosen.iter().filter(|is_chosen| **is_chosen).count(), !chosen.contains(&false));
    if versions
        .last()
        .zip(chosen.last())
        .is_some_and(|((head, _), is_chosen)| *is_chosen && !head.is_deletion())
    {
        if write::delete_all(store, std::slice::from_ref(resource))? == 0 {
            return Err(hidden());
        }
        // If any version remains, the resource must stay deleted. So the deletion is erased only with all other
        // versions.
        chosen.push(is_whole);
        versions = old_versions::with_head(store, (code, key))?;
        if versions.len() != chosen.len() {
            return Err(Error::new(
                SqlState("27000"),
                "a trigger wrote the resource again while it was being erased",
            ));
        }
    }
    let mut numbers = Vec::new();
    for ((version, replaced_by), _) in versions.iter().zip(chosen).filter(|(_, is_chosen)| *is_chosen) {
        let was_alive = i64::from(!version.is_deletion());
        let mut correct = |tx, tally| corrections.entry(tx).or_default().add([(code, tally)]);
        correct(version.tx, Tally { resources: -was_alive, changes: -1 });
        if let Some(tx) = replaced_by {
            correct(*tx, Tally { resources: was_alive, changes: 0 });
            numbers.push(version.number);
        }
    }
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4s(&numbers)];
    let is_done = store.partitions_of(&[key]).modify(DELETE_OLD, &values)? == numbers.len() as u64
        && (!is_whole
            || versions.is_empty()
            || store.partitions_of(&[key]).modify(DELETE_HEAD, &values[..2])? == 1);
    if is_done { Ok(count) } else { Err(head::concurrent_change()) }
}

fn hidden() -> Error {
    Error::new(SqlState::MISSING_RIGHT, "a policy or a trigger keeps a resource from being removed")
}

/// Locks the resource's row and then its head, in the order that writers do, and reads its versions.
fn lock(store: &Store, (code, id): &(TypeCode, String), identity: Identity) -> Result<Versions> {
    const LOCK_HEAD: &str = "SELECT FROM @head@ WHERE type = $1 AND key = $2 FOR UPDATE";
    let has_row = write::lock(store, *code, id, Intent::Update)?.is_some();
    store
        .partitions_of(&[identity.1])
        .modify(LOCK_HEAD, &[Value::Int2(code.0 as i16), Value::Int8(identity.1)])?;
    let mut versions = old_versions::with_head(store, identity)?;
    versions.retain(|(version, _)| version.values().id() == *id);
    let last_content = versions.iter().map(|(version, _)| version).rfind(|version| !version.is_deletion());
    match (versions.last(), last_content) {
        (Some((head, _)), _) if !head.is_deletion() && !has_row => {
            Err(if store.has_policies()? { hidden() } else { head::concurrent_change() })
        }
        // A deleted resource has no row in `resource`, so check the policies on its last version.
        (Some((head, _)), Some(last)) if head.is_deletion() && is_hidden(store, last)? => Err(hidden()),
        _ => Ok(versions),
    }
}

fn is_hidden(store: &Store, old: &Version) -> Result<bool> {
    Ok(store.has_policies()?
        && !scope::with_latest_snapshot(|| policy::shows_past(store, &old.packed, old.number))?)
}

fn record(store: &Store, action: &str, (code, id): &(TypeCode, String), versions: usize) -> Result<()> {
    let [role, session_role] = [scope::current_role(), scope::session_role()].map(catalog::role_name);
    let texts = [&role, &session_role, action, store.type_name(*code), id].map(Value::Text);
    let row = [&[Value::Instant(pg::now())][..], &texts, &[Value::Int4(versions as i32)]].concat();
    store.modify("INSERT INTO @store@.erasure VALUES ($1, $2, $3, $4, $5, $6, $7)", &row).map(drop)
}
