//! Row-level security for versions that were found in the private tables.
//!
//! The server applies the policies to current rows. An old version is in no table that has policies, so
//! their expressions are evaluated over it here. An old version shows only if the policies also show the
//! resource as it is now. For a deleted resource, that is its last version before the deletion.

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::predicate::Row;
use fhir_core::rest::Revision;
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result};

use super::{Store, head, old_versions, read};
use crate::pg::datum::Value;
use crate::pg::sql::{self, Access, Flow};
use crate::pg::{catalog, scope};
use crate::settings;

/// Policies are evaluated on this many documents at a time.
pub const BATCH_ROWS: usize = 50;

/// Which of these versions the caller's policies let through.
pub fn permitted(store: &Store, hits: &[Hit]) -> Result<Vec<bool>> {
    let ids: Vec<_> = hits.iter().map(|hit| hit.id()).collect();
    let types: Vec<_> = hits.iter().map(|hit| store.type_name(hit.resource_type)).collect();
    let mut permitted = vec![false; hits.len()];
    let mut is_past = Vec::from_iter(hits.iter().map(|hit| store.partitioning().may_be_replaced(hit)));
    let ids = Vec::from_iter(ids.iter().map(AsRef::as_ref));
    read::each_current(store, &types, &ids, &mut |position, _, current| {
        permitted[position] = true;
        if is_past[position] {
            is_past[position] = Revision::of(current.json()).version != hits[position].version;
        }
        Ok(())
    })?;
    let mut past: Vec<usize> = (0..hits.len()).filter(|position| is_past[*position]).collect();
    if past.is_empty() {
        return Ok(permitted);
    }
    let identity = |position: &usize| (hits[*position].resource_type, hits[*position].key);
    let heads = head::visible(store, past.iter().map(identity))?;
    let deletion = |position: &usize| heads.get(&identity(position)).filter(|head| head.is_deletion());
    past.retain(|position| std::mem::take(&mut permitted[*position]) || deletion(position).is_some());
    if past.is_empty() {
        return Ok(permitted);
    }
    let evaluator = PolicyEvaluator::new(store, &[Rule::Select])?;
    for positions in past.chunks(BATCH_ROWS) {
        let own = Vec::from_iter(positions.iter().map(|position| (*position, hits[*position])));
        evaluator.old_versions(&own)?.for_each(|(position, passes)| permitted[position] = passes);
        let last_contents = own.iter().filter_map(|(position, hit)| {
            let version = deletion(position)?.number - 1;
            (version != hit.version).then_some((*position, Hit { version, ..*hit }))
        });
        evaluator
            .old_versions(&Vec::from_iter(last_contents))?
            .for_each(|(at, passes)| permitted[at] &= passes);
    }
    Ok(permitted)
}

/// Whether the caller may see one old version of the resource that has these packed values.
pub fn shows_past(store: &Store, values: &[u8], version: i32) -> Result<bool> {
    let record = Hit::unsorted(Row { values, version, is_past: true });
    Ok(permitted(store, &[Hit::read(&record)])? == [true])
}

/// Whether the current store has policies for the current role. It reads only the catalog, so the planner may ask.
pub fn limit_current_role() -> bool {
    let table = catalog::schema_named(&settings::store())
        .and_then(|schema| catalog::relation_named(c"resource", schema));
    table.is_some_and(catalog::would_have_policies)
}

/// One part of the policies for one command.
#[derive(Clone, Copy)]
pub enum Rule {
    Select,
    Insert,
    UpdateFrom,
    UpdateTo,
    Delete,
}

/// A query for the positions of those rows, given as six arrays, that the caller's policies let through.
fn policy_query(store: &Store, rules: &[Rule]) -> Result<String> {
    let table = Value::Int8(store.relation(c"resource")?.to_u32().into());
    // PostgreSQL applies the current policies, whatever the transaction's snapshot.
    let (condition, generated) = printing_exactly(|| {
        scope::with_latest_snapshot(|| {
            let condition =
                rules.iter().map(|rule| condition(table, *rule)).collect::<Result<Vec<_>>>()?.join(" AND ");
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

/// The SQL condition that the server would put on the caller's rows.
fn condition(table: Value, rule: Rule) -> Result<String> {
    const SELECT: &str = "
        SELECT polpermissive, pg_get_expr(expression, polrelid)
        FROM pg_policy, coalesce(CASE WHEN $3 THEN polwithcheck END, polqual) expression
        WHERE polrelid = $1::oid AND polcmd::text IN ($2, '*') AND expression IS NOT NULL
          AND EXISTS (SELECT FROM unnest(polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)";
    let (command, is_of_new_row) = match rule {
        Rule::Select => ("r", false),
        Rule::Insert => ("a", true),
        Rule::UpdateFrom => ("w", false),
        Rule::UpdateTo => ("w", true),
        Rule::Delete => ("d", false),
    };
    let (mut any, mut all) = (String::from("false"), String::new());
    sql::run(
        SELECT,
        Access::Indexed,
        true,
        &[table, Value::Text(command), Value::Bool(is_of_new_row)],
        &mut |row| {
            let (list, operator) = if row.get(0)? { (&mut any, "OR") } else { (&mut all, "AND") };
            list.push_str(&format!(" {operator} ({})", row.get::<&str>(1)?));
            Ok(Flow::Continue)
        },
    )?;
    Ok(format!("({any}){all}"))
}

/// A select list, with a leading comma, for the user-added columns that the condition reads. `history` keeps no such
/// columns, so they must be generated from the six built-in ones.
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
        "a policy reads the column {}, which a version apart from its row does not have",
        quoted(column)
    ))
    .with_hint("Put the value in the resource, such as in meta.tag, and generate the column from it.")
}

/// A version with its instant and its document.
pub struct PolicyRow<'a> {
    pub type_name: &'a str,
    pub id: String,
    pub version: i32,
    pub last_updated: i64,
    pub document: Jsonb,
}

/// Evaluates the caller's policies on rows that are not read from `resource`.
pub struct PolicyEvaluator<'s> {
    store: &'s Store,
    query: String,
}

impl<'s> PolicyEvaluator<'s> {
    /// A row must meet every rule.
    pub fn new(store: &'s Store, rules: &[Rule]) -> Result<Self> {
        Ok(Self { store, query: policy_query(store, rules)? })
    }

    /// Whether the policies allow each old version, paired with the number that it was given. Erased versions are left
    /// out.
    fn old_versions(&self, hits: &[(usize, Hit)]) -> Result<impl Iterator<Item = (usize, bool)> + use<>> {
        let (mut numbers, mut rows) = (Vec::new(), Vec::new());
        for (number, hit) in hits {
            let (identity, version) = ((hit.resource_type, hit.key), hit.version);
            if let Some((last_updated, document)) = old_versions::document(self.store, identity, version)? {
                let (type_name, id) = (self.store.type_name(hit.resource_type), hit.id().into_owned());
                numbers.push(*number);
                rows.push(PolicyRow { type_name, id, version, last_updated, document });
            }
        }
        Ok(numbers.into_iter().zip(self.allows(&rows)?))
    }

    pub fn allows(&self, rows: &[PolicyRow]) -> Result<Vec<bool>> {
        let mut allowed = vec![false; rows.len()];
        if rows.is_empty() {
            return Ok(allowed);
        }
        let values = [
            Value::Texts(&Vec::from_iter(rows.iter().map(|row| row.type_name))),
            Value::Texts(&Vec::from_iter(rows.iter().map(|row| row.id.as_str()))),
            Value::Int4s(&Vec::from_iter(rows.iter().map(|row| row.version))),
            Value::Instants(&Vec::from_iter(rows.iter().map(|row| row.last_updated))),
            Value::Jsonbs(&Vec::from_iter(rows.iter().map(|row| row.document.as_bytes()))),
            Value::Int8s(&Vec::from_iter(rows.iter().map(|row| hash::key(&row.id)))),
        ];
        // Under the caller's own `search_path`, their operator could replace one that the policy uses.
        scope::with_safe_path(|| {
            sql::run(&self.query, Access::Indexed, true, &values, &mut |row| {
                allowed[row.get::<i64>(0)? as usize - 1] = true;
                Ok(Flow::Continue)
            })
        })?;
        Ok(allowed)
    }
}
