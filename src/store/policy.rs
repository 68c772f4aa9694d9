//! Row-level security for versions that were found in the private tables.
//!
//! The server applies the policies to current rows. An old version is in no table that has policies, so
//! their expressions are evaluated over it here. It shows only if the current version, where there is
//! one, shows too.

use fhir_core::error::quoted;
use fhir_core::search::Row;
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result};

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
    if past.is_empty() {
        return Ok(permitted);
    }
    let query = judging_query(store)?;
    for positions in past.chunks(PAST_BATCH_ROWS) {
        passing(store, &query, hits, positions)?.into_iter().for_each(|position| permitted[position] = true);
    }
    Ok(permitted)
}

/// Whether the caller may see one old version of the resource that has these packed values.
pub fn shows_past(store: &Store, values: &[u8], version: i32) -> Result<bool> {
    let record = Hit::unsorted(Row { values, version, is_past: true });
    Ok(permitted(store, &[Hit::read(&record)])? == [true])
}

/// A query for the positions of those rows, given as six arrays, that the caller's policies let through.
fn judging_query(store: &Store) -> Result<String> {
    let table = Value::Int8(store.relation(c"resource")?.to_u32().into());
    // The server goes by the policies as they are now, not as a snapshot has them.
    let (condition, generated) = printing_exactly(|| {
        scope::with_latest_snapshot(|| {
            let condition = condition(table)?;
            generated_columns(table, &condition).map(|generated| (condition, generated))
        })
    })?;
    Ok(format!(
        r#"SELECT given.position
        FROM unnest($1, $2, $3, $4, $5, $6) WITH ORDINALITY given (resource_type, id, version_id, last_updated, resource, key, position)
        WHERE EXISTS (SELECT FROM (
            SELECT own.*{generated} FROM (
                SELECT resource_type COLLATE "C", id COLLATE "C", version_id, last_updated, resource, key) own) resource
            WHERE {condition})"#
    ))
}

/// Expressions are printed with every name qualified, and with constants that the caller's settings do not round.
fn printing_exactly<T>(work: impl FnOnce() -> T) -> T {
    scope::with_safe_path(|| {
        scope::with_setting(c"extra_float_digits", c"3", || scope::with_setting(c"DateStyle", c"ISO", work))
    })
}

/// The SQL condition that the server would put on the caller's `SELECT`.
fn condition(table: Value) -> Result<String> {
    const SELECT: &str = "
        SELECT polpermissive, pg_get_expr(polqual, polrelid) FROM pg_policy
        WHERE polrelid = $1::oid AND polcmd IN ('r', '*') AND polqual IS NOT NULL
          AND EXISTS (SELECT FROM unnest(polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)";
    let (mut any, mut all) = (String::from("false"), String::new());
    sql::run(SELECT, Access::Indexed, true, &[table], &mut |row| {
        let (list, operator) = if row.get(0)? { (&mut any, "OR") } else { (&mut all, "AND") };
        list.push_str(&format!(" {operator} ({})", row.get::<&str>(1)?));
        Ok(Flow::Continue)
    })?;
    Ok(format!("({any}){all}"))
}

/// A select list, after a comma, for the user's columns that the condition reads. An old version keeps none
/// of them, so only those will do that are generated from the table's own six.
fn generated_columns(table: Value, condition: &str) -> Result<String> {
    const SELECT: &str = "
        SELECT attname::text, (
            SELECT format('(%s)::%s%s AS %I', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod),
                          ' COLLATE ' || nullif(attcollation, 0)::regcollation::text, attname)
            FROM pg_attrdef d WHERE adrelid = attrelid AND adnum = attnum AND attgenerated <> '' AND NOT EXISTS (
                SELECT FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = d.oid
                  AND refobjid = attrelid AND refobjsubid NOT IN (1, 2, 3, 4, 5, 6, attnum)))
        FROM pg_attribute WHERE attrelid = $1::oid AND attnum NOT BETWEEN 1 AND 6 AND NOT attisdropped
          AND (attnum > 0 AND strpos($2, 'resource.*') > 0 OR strpos($2, quote_ident(attname)) > 0 AND EXISTS (
            SELECT FROM pg_depend WHERE classid = 'pg_policy'::regclass
              AND refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum))
        ORDER BY attnum";
    let mut list = String::new();
    sql::run(SELECT, Access::Indexed, true, &[table, Value::Text(condition)], &mut |row| {
        let name = row.get(0)?;
        list.extend([", ", row.get::<Option<&str>>(1)?.ok_or_else(|| not_kept(name))?]);
        Ok(Flow::Continue)
    })?;
    Ok(list)
}

fn not_kept(column: &str) -> Error {
    Error::unsupported(format!(
        "a policy reads the column {}, which old versions do not keep",
        quoted(column)
    ))
    .with_hint("Put the value in the resource, such as in meta.tag, and generate the column from it.")
}

fn passing(store: &Store, query: &str, hits: &[Hit], positions: &[usize]) -> Result<Vec<usize>> {
    let mut rows = Vec::new();
    for position in positions {
        let hit = hits[*position];
        rows.extend(
            history::document(store, (hit.resource_type, hit.key), hit.version)?
                .map(|found| (*position, hit, hit.id(), found)),
        );
    }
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
        sql::run(query, Access::Indexed, true, &values, &mut |row| {
            passed.push(rows[row.get::<i64>(0)? as usize - 1].0);
            Ok(Flow::Continue)
        })
    })?;
    Ok(passed)
}
