//! Row-level security for versions that were found in the private tables.
//!
//! The server applies the policies to current rows. An old version is in no table that has policies, so
//! their expressions are evaluated over it here. It shows only if the current version, where there is
//! one, shows too.

use fhir_core::Result;
use fhir_core::search::sort::Hit;

use super::{Store, head, history, read};
use crate::pg::datum::Value;
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};

/// Old documents are tested this many at a time.
const PAST_BATCH_ROWS: usize = 50;

/// Which of these versions the caller's policies let through.
pub fn permitted(store: &Store, hits: &[Hit]) -> Result<Vec<bool>> {
    let ids: Vec<_> = hits.iter().map(|hit| hit.id()).collect();
    let types: Vec<_> = hits.iter().map(|hit| store.type_name(hit.resource_type)).collect();
    let mut permitted = vec![false; hits.len()];
    read::each_current(
        store,
        &types,
        &ids.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
        &mut |position, _, _| {
            permitted[position] = true;
            Ok(())
        },
    )?;
    let mut past: Vec<usize> = (0..hits.len()).filter(|position| hits[*position].is_past).collect();
    if past.is_empty() {
        return Ok(permitted);
    }
    let identity = |position: &usize| (hits[*position].resource_type, hits[*position].key);
    let heads = head::visible(store, past.iter().map(identity))?;
    past.retain(|position| {
        std::mem::take(&mut permitted[*position])
            || heads.get(&identity(position)).is_some_and(head::Version::is_deletion)
    });
    let condition = condition(store)?;
    for positions in past.chunks(PAST_BATCH_ROWS) {
        passing(store, &condition, hits, positions)?
            .into_iter()
            .for_each(|position| permitted[position] = true);
    }
    Ok(permitted)
}

/// The SQL condition that the server would put on the caller's `SELECT`, with every name qualified.
fn condition(store: &Store) -> Result<String> {
    const SELECT: &str = "
        SELECT polpermissive, pg_get_expr(polqual, polrelid) FROM pg_policy
        WHERE polrelid = $1::oid AND polcmd IN ('r', '*') AND polqual IS NOT NULL
          AND EXISTS (SELECT FROM unnest(polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)";
    let (mut any, mut all) = (String::from("false"), String::new());
    let table = Value::Int8(store.relation(c"resource")?.to_u32().into());
    // The server goes by the policies as they are now, not as a snapshot has them.
    scope::with_safe_path(|| {
        scope::with_latest_snapshot(|| {
            sql::run(SELECT, Access::Indexed, true, &[table], &mut |row| {
                let (list, operator) = if row.get(0)? { (&mut any, "OR") } else { (&mut all, "AND") };
                list.push_str(&format!(" {operator} ({})", row.get::<&str>(1)?));
                Ok(Flow::Continue)
            })
        })
    })?;
    Ok(format!("({any}){all}"))
}

fn passing(store: &Store, condition: &str, hits: &[Hit], positions: &[usize]) -> Result<Vec<usize>> {
    let mut rows = Vec::new();
    for position in positions {
        let hit = hits[*position];
        rows.extend(
            history::document(store, (hit.resource_type, hit.key), hit.version)?
                .map(|found| (*position, hit, hit.id(), found)),
        );
    }
    let text = format!(
        "SELECT ordinality FROM unnest($1, $2, $3, $4, $5, $6) WITH ORDINALITY
            resource (resource_type, id, version_id, last_updated, resource, key, ordinality) WHERE {condition}"
    );
    let values = [
        Value::Texts(&Vec::from_iter(rows.iter().map(|(_, hit, ..)| store.type_name(hit.resource_type)))),
        Value::Texts(&Vec::from_iter(rows.iter().map(|(_, _, id, _)| id.as_ref()))),
        Value::Int4s(&Vec::from_iter(rows.iter().map(|(_, hit, ..)| hit.version))),
        Value::Instants(&Vec::from_iter(rows.iter().map(|(.., (instant, _))| *instant))),
        Value::Jsonbs(&Vec::from_iter(rows.iter().map(|(.., (_, document))| document.as_bytes()))),
        Value::Int8s(&Vec::from_iter(rows.iter().map(|(_, hit, ..)| hit.key))),
    ];
    let mut passed = Vec::new();
    // Under the caller's own path, an operator of theirs could stand in for one of the policy's.
    scope::with_safe_path(|| {
        sql::run(&text, Access::Indexed, true, &values, &mut |row| {
            passed.push(rows[row.get::<i64>(0)? as usize - 1].0);
            Ok(Flow::Continue)
        })
    })?;
    Ok(passed)
}
