//! The statements by which functions write and lock the rows of `resource`.

use std::collections::HashMap;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::resource::{Resource, same_content};
use fhir_core::rest::Name;

use super::running::{self, ExpectedRow};
use super::{Existing, Intent, Outcome};
use crate::pg::datum::{StoredJsonb, Value};
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};
use crate::store::head::{self, Identity};
use crate::store::partitions::Relation;
use crate::store::{Store, read};

/// Each resource's outcome, with its document if that was wanted and is at hand.
pub type Upserted = Vec<(Outcome, Option<Jsonb>)>;

/// How the functions' writes reach the rows, with the caller's rights and policies. See the functions of `write`.
pub trait Writer {
    fn upsert(
        &self,
        store: &Store,
        resources: &[&Resource],
        existing: Existing,
        wants_documents: bool,
    ) -> Result<Upserted>;
    fn delete(&self, store: &Store, resources: Vec<&Name>) -> Result<u64>;
    fn lock(&self, store: &Store, code: TypeCode, id: &str, intent: Intent) -> Result<Option<i32>>;
}

pub(super) fn of(store: &Store) -> &dyn Writer {
    store.placement.get::<dyn Writer>().unwrap_or(&PlainSql)
}

/// The writer for a single server. It runs SQL as the caller, so PostgreSQL checks rights and policies.
pub struct PlainSql;

impl Writer for PlainSql {
    fn upsert(
        &self,
        store: &Store,
        resources: &[&Resource],
        existing: Existing,
        wants_documents: bool,
    ) -> Result<Upserted> {
        let statement = running::running(store).expect("the statement has been announced");
        let identities: Vec<Identity> = resources.iter().map(|r| (r.type_code, hash::key(&r.id))).collect();
        let heads = head::latest(store, identities.iter().copied())?;
        for (identity, row) in &statement.rows {
            let deletion = heads.get(identity).filter(|head| head.is_deletion());
            row.first_version
                .set(Some(deletion.map_or((1, 0), |head| (head.number + 1, head.last_updated + 1))));
        }
        let on_conflict = match existing {
            Existing::Replace => {
                "UPDATE SET resource = excluded.resource WHERE NOT fhir_internal.same_content(r.resource, excluded.resource)"
            }
            Existing::Keep => "NOTHING",
        };
        // The constraint is named, since the primary key of a store that has been distributed also includes `key`.
        let primary_key = store.name_of(Relation::RESOURCE_PKEY);
        // An inserted row has no xmax, and one that ON CONFLICT updated has that of its lock.
        let text = store.partition_sql(&format!(
            "INSERT INTO @resource@ AS r (resource, key) SELECT pg_catalog.unnest($1), pg_catalog.unnest($2)
         ON CONFLICT ON CONSTRAINT {primary_key} DO {on_conflict}
         RETURNING r.resource_type, r.key, r.xmax OPERATOR(pg_catalog.=) 0{}",
            if wants_documents { ", r.resource" } else { "" }
        ));
        let documents: Vec<&[u8]> = resources.iter().map(|resource| resource.document.as_bytes()).collect();
        let (keys, mut written) = (Vec::from_iter(identities.iter().map(|(_, key)| *key)), HashMap::new());
        sql::run(
            &text,
            Access::Indexed,
            false,
            &[Value::Jsonbs(&documents), Value::Int8s(&keys)],
            &mut |row| {
                let code = fhir_core::resource::known_type(store.definitions(), row.get(0)?)?;
                let outcome = if row.get(2)? { Outcome::Created } else { Outcome::Updated };
                let document = wants_documents.then(|| row.get::<StoredJsonb>(3)).transpose()?;
                written.insert(
                    (code, row.get(1)?),
                    (outcome, document.map(|stored| Jsonb::from_bytes(stored.bytes().to_vec()))),
                );
                Ok(Flow::Continue)
            },
        )?;
        let outcome = |(identity, resource): (&Identity, &&Resource)| match written.remove(identity) {
            Some((outcome, document)) => Ok((outcome, document.filter(|_| !statement.was_corrected.get()))),
            None if was_skipped(store, &statement.rows[identity], resource, existing)? => {
                Ok((Outcome::Skipped, None))
            }
            None => Ok((Outcome::Unchanged, None)),
        };
        identities.iter().zip(resources).map(outcome).collect()
    }

    fn delete(&self, store: &Store, resources: Vec<&Name>) -> Result<u64> {
        const DELETE: &str = "
        DELETE FROM @resource@ r USING ROWS FROM (pg_catalog.unnest($1), pg_catalog.unnest($2)) gone (resource_type, id)
        WHERE r.resource_type OPERATOR(pg_catalog.=) gone.resource_type AND r.id OPERATOR(pg_catalog.=) gone.id";
        let (types, ids): (Vec<&str>, Vec<&str>) =
            resources.iter().map(|(code, id)| (store.type_name(*code), id.as_str())).unzip();
        let keys = Vec::from_iter(ids.iter().map(|id| hash::key(id)));
        store
            .partitions_of(&keys)
            .change(DELETE, &[Value::Texts(&types), Value::Texts(&ids)], &mut |_| Ok(Flow::Continue))
    }

    fn lock(&self, store: &Store, code: TypeCode, id: &str, intent: Intent) -> Result<Option<i32>> {
        let text = format!(
            "SELECT version_id FROM @resource@
         WHERE resource_type OPERATOR(pg_catalog.=) $1 AND id OPERATOR(pg_catalog.=) $2 FOR {}",
            match intent {
                Intent::Update => "NO KEY UPDATE",
                Intent::Delete => "UPDATE",
            }
        );
        let (key, mut current) = (hash::key(id), None);
        store.partitions_of(&[key]).change(
            &text,
            &[Value::Text(store.type_name(code)), Value::Text(id)],
            &mut |row| {
                current = Some(row.get(0)?);
                Ok(Flow::Continue)
            },
        )?;
        Ok(current)
    }
}

/// Whether a user's trigger skipped the write. The upsert returns no row for a skipped resource, but none for an
/// unchanged one either.
fn was_skipped(store: &Store, row: &ExpectedRow, resource: &Resource, existing: Existing) -> Result<bool> {
    if row.first_version.get().is_some() {
        return Ok(true);
    }
    let Some(proposed) = row.proposed.take() else { return Ok(false) };
    let stored = scope::with_latest_snapshot(|| {
        store.as_owner(|| read::current(store, resource.type_code, &resource.id))
    })?;
    Ok(stored
        .is_none_or(|stored| existing == Existing::Replace && !same_content(stored.root(), proposed.root())))
}
