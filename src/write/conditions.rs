//! The criteria of a conditional write, and the lock that serializes writes with equal criteria.

use std::sync::Arc;

use fhir_core::definitions::TypeCode;
use fhir_core::error::quoted;
use fhir_core::packed::hash;
use fhir_core::params::syntax;
use fhir_core::query::text::QueryText;
use fhir_core::query::{Handling, Search};
use fhir_core::{Error, Result, SqlState};

use crate::pg::datum::Value;
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};
use crate::settings;
use crate::store::Store;

/// A query that picks resources for a write.
#[derive(Clone)]
pub struct Criteria {
    pub query: String,
    pub search: Arc<Search>,
    /// A hash that is equal for the same parameters and values, in any order and encoding.
    pub identity: i64,
    /// As `identity`, with every plus read as a space. A Bundle's `name=a+b` matches both spellings, and so must
    /// wait for a condition with either.
    lock_key: i64,
}

impl Criteria {
    /// Takes `identifier=x`, `?identifier=x` or `Patient?identifier=x`.
    pub fn of_type(store: &Store, code: TypeCode, text: &str) -> Result<Self> {
        let type_name = store.type_name(code);
        let has_path =
            !text.contains('=') || text.split_once('?').is_some_and(|(before, _)| !before.contains('='));
        let text = if has_path { text.to_owned() } else { format!("?{text}") };
        let mut query = QueryText::parse(&text, &settings::base_url())?;
        if !query.path.is_empty() && query.path != type_name {
            return Err(Error::invalid(format!("{} is not a condition on {type_name}", quoted(&text)))
                .with_hint(format!("Write identifier=x or {type_name}?identifier=x.")));
        }
        type_name.clone_into(&mut query.path);
        Self::new(store, query)
    }

    /// Takes any search.
    pub fn parse(store: &Store, text: &str) -> Result<Self> {
        Self::new(store, QueryText::parse(text, &settings::base_url())?)
    }

    fn new(store: &Store, mut query: QueryText) -> Result<Self> {
        query.parameters.retain(|(name, _)| !matches!(name.as_str(), "_format" | "_pretty"));
        // A result parameter is refused. Ignoring `_count=1` would delete more than was asked, and obeying it would
        // delete an arbitrary match.
        let shapes_result = |name: &str| {
            let code = name.split(':').next().unwrap_or(name);
            ["_count", "_sort", "_page", "_include", "_revinclude", "_summary", "_elements", "_total"]
                .contains(&code)
        };
        if let Some((name, _)) = query.parameters.iter().find(|(name, _)| shapes_result(name)) {
            return Err(Error::invalid(format!("parameter {}: a condition cannot have it", quoted(name))));
        }
        let text = query.to_url("");
        let search = scope::with_new_snapshot(|| {
            store.refreshed()?.parse(&text, &settings::base_url(), Handling::Conditional)
        })?;
        if !search.has_criteria {
            return Err(Error::invalid("a condition needs at least one search parameter"));
        }
        let identity = unordered_hash(&mut query);
        query.parameters.iter_mut().for_each(|(_, value)| *value = value.replace('+', " "));
        Ok(Self { query: text, search, identity, lock_key: unordered_hash(&mut query) })
    }

    /// The query, decoded and quoted for an error message.
    pub fn shown(&self) -> String {
        quoted(&fhir_core::query::text::decode(&self.query).unwrap_or_default())
    }

    pub fn several(&self) -> Error {
        Error::new(SqlState::PRECONDITION_FAILED, format!("more than one resource matches {}", self.shown()))
            .with_hint("Make the condition more selective.")
    }
}

/// Sorts a query's parameters and values, drops repeats, and hashes the result.
fn unordered_hash(query: &mut QueryText) -> i64 {
    for (_, value) in &mut query.parameters {
        let mut alternatives = syntax::split(value, ',');
        alternatives.sort_unstable();
        alternatives.dedup();
        *value = alternatives.join(",");
    }
    query.parameters.sort();
    query.parameters.dedup();
    hash::of(query.to_url("").as_bytes())
}

/// Locks the criteria until the transaction ends, waiting for any other transaction that has locked them.
///
/// The lock is a row that is inserted into `claim` and deleted at once. An insert of the same key waits on the unique
/// index until this transaction ends. So the lock takes no room in PostgreSQL's lock table, and leaves no row behind.
pub fn lock_criteria<'a>(store: &Store, criteria: impl IntoIterator<Item = &'a Criteria>) -> Result<()> {
    let mut keys: Vec<i64> = criteria.into_iter().map(|criteria| criteria.lock_key).collect();
    keys.sort_unstable();
    keys.dedup();
    if keys.is_empty() {
        return Ok(());
    }
    store.require_write()?;
    lock_keys(store, &keys)
}

/// Locks distinct keys in the order given.
pub fn lock_keys(store: &Store, keys: &[i64]) -> Result<()> {
    // A lookup by key would leave predicate locks, on which unrelated serializable writers would collide.
    const DELETE: &str = "DELETE FROM @store@.claim WHERE ctid = ANY ($1::tid[])";
    const INSERT: &str = "INSERT INTO @store@.claim SELECT unnest($1) RETURNING ctid::text";
    store.as_owner(|| {
        let mut places = Vec::new();
        sql::run(&store.sql(INSERT), Access::Indexed, false, &[Value::Int8s(keys)], &mut |row| {
            places.push(row.get::<&str>(0)?.to_owned());
            Ok(Flow::Continue)
        })?;
        store.modify(DELETE, &[Value::Texts(&Vec::from_iter(places.iter().map(String::as_str)))]).map(drop)
    })
}
