//! Writes that depend on what is stored: a version, or the matches of a query.

use fhir_core::definitions::TypeCode;
use fhir_core::error::quoted;
use fhir_core::index::hash;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::query::text::QueryText;
use fhir_core::resource::{self, Resource};
use fhir_core::{Error, Result, SqlState};

use super::write::{self, Existing, Outcome};
use super::{Store, head, read};
use crate::pg::datum::Value;
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};
use crate::{search, settings};

/// The value of `If-Match` or `If-None-Match`.
pub enum Tags {
    Any,
    Versions(Vec<i32>),
}

impl Tags {
    /// Takes `*`, `2`, `"2"`, `W/"2"`, or several of those with commas between.
    pub fn parse(text: &str) -> Result<Self> {
        if text.trim() == "*" {
            return Ok(Self::Any);
        }
        let version = |tag: &str| {
            let tag = tag.trim().strip_prefix("W/").unwrap_or(tag.trim());
            let bare = tag.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(tag);
            // A well-formed tag that is no number matches no version of ours.
            resource::is_id(bare).then(|| bare.parse().unwrap_or(0))
        };
        text.split(',').map(version).collect::<Option<_>>().map(Self::Versions).ok_or_else(|| {
            Error::invalid(format!("{} is not a version", quoted(text))).with_hint("Write 2, W/\"2\" or *.")
        })
    }

    pub fn holds(&self, version: i32) -> bool {
        match self {
            Self::Any => true,
            Self::Versions(versions) => versions.contains(&version),
        }
    }
}

#[derive(Default)]
pub struct Preconditions {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
}

impl Preconditions {
    pub fn parse(if_match: Option<&str>, if_none_match: Option<&str>) -> Result<Self> {
        let tags =
            |text: Option<&str>, name| text.map(Tags::parse).transpose().map_err(|error| error.at(name));
        Ok(Self {
            if_match: tags(if_match, "if_match")?,
            if_none_match: tags(if_none_match, "if_none_match")?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    /// Locks the resource's row, checks its version, and returns whether there is one.
    pub fn check(&self, store: &Store, code: TypeCode, id: &str) -> Result<bool> {
        const LOCK: &str = "
            SELECT version_id FROM @store@.resource
            WHERE resource_type OPERATOR(pg_catalog.=) $1 AND id OPERATOR(pg_catalog.=) $2 FOR NO KEY UPDATE";
        let mut current = None;
        sql::run(
            &store.sql(LOCK),
            Access::Indexed,
            false,
            &[Value::Text(store.type_name(code)), Value::Text(id)],
            &mut |row| {
                current = Some(row.get::<i32>(0)?);
                Ok(Flow::Continue)
            },
        )?;
        let holds = |tags: &Tags| current.is_some_and(|version| tags.holds(version));
        if self.if_match.as_ref().is_some_and(|tags| !holds(tags))
            || self.if_none_match.as_ref().is_some_and(holds)
        {
            return Err(failed(store, code, id, current));
        }
        Ok(current.is_some())
    }
}

fn failed(store: &Store, code: TypeCode, id: &str, current: Option<i32>) -> Error {
    let state = current.map_or("does not exist".to_owned(), |version| format!("is at version {version}"));
    Error::new(
        SqlState::PRECONDITION_FAILED,
        format!("precondition failed: {}/{id} {state}", store.type_name(code)),
    )
}

pub fn put(store: &Store, resource: &Resource, preconditions: &Preconditions) -> Result<(Outcome, Jsonb)> {
    store.require_read()?;
    loop {
        if preconditions.is_empty() || preconditions.check(store, resource.type_code, &resource.id)? {
            return write::put(store, resource, Existing::Replace);
        }
        // There was no row to lock. If one has come since, the preconditions are checked against it.
        if let (Outcome::Created, document) =
            write::upsert(store, &[resource], Existing::Keep, true)?.remove(0)
        {
            let stored =
                || scope::with_new_snapshot(|| read::current(store, resource.type_code, &resource.id));
            let document = document.map_or_else(stored, |document| Ok(Some(document)))?;
            return Ok((Outcome::Created, document.ok_or_else(head::concurrent_change)?));
        }
        if store.has_policies()? && !preconditions.check(store, resource.type_code, &resource.id)? {
            return Err(Error::new(SqlState::CONFLICT, "the resource exists, and a policy hides it"));
        }
        crate::pg::check_for_interrupts();
    }
}

/// A query that picks resources of one type for a write.
pub struct Criteria {
    query: String,
    /// The same for the same parameters and values, in whatever order and encoding.
    claim: i64,
}

impl Criteria {
    /// Takes `identifier=x`, `?identifier=x` or `Patient?identifier=x`.
    pub fn parse(store: &Store, code: TypeCode, text: &str) -> Result<Self> {
        let type_name = store.type_name(code);
        let has_path = text.split_once('?').is_some_and(|(before, _)| !before.contains('='));
        let mut query = QueryText::parse(
            &if has_path { text.to_owned() } else { format!("?{text}") },
            &settings::base_url(),
        )?;
        if !query.path.is_empty() && query.path != type_name {
            return Err(Error::invalid(format!(
                "the condition is on {}, and not on {type_name}",
                quoted(&query.path)
            )));
        }
        type_name.clone_into(&mut query.path);
        let text = query.to_url("");
        query.parameters.retain(|(name, _)| {
            !matches!(name.as_str(), "_format" | "_pretty" | "_count" | "_sort" | "_total")
        });
        for (_, value) in &mut query.parameters {
            let mut alternatives = fhir_core::params::syntax::split(value, ',');
            alternatives.sort_unstable();
            alternatives.dedup();
            *value = alternatives.join(",");
        }
        query.parameters.sort();
        query.parameters.dedup();
        Ok(Self { query: text, claim: hash::of(query.to_url("").as_bytes()) })
    }

    /// The one resource that matches, if any. Call [`claim`] first.
    pub fn only_match(&self, store: &Store) -> Result<Option<String>> {
        let mut matches = self.matches(store, 2)?;
        if matches.len() > 1 {
            return Err(self.several());
        }
        Ok(matches.pop())
    }

    pub fn matches(&self, store: &Store, limit: usize) -> Result<Vec<String>> {
        let matches = search::find(store, &self.query, limit)?;
        // An older snapshot would miss what the last holder of the claim has committed.
        if scope::snapshot_is_fixed() && search::find_latest(store, &self.query, limit)? != matches {
            return Err(head::concurrent_change());
        }
        Ok(matches.into_iter().map(|(_, id)| id).collect())
    }

    pub fn several(&self) -> Error {
        Error::new(
            SqlState::PRECONDITION_FAILED,
            format!("more than one resource matches {}", quoted(&self.query)),
        )
        .with_hint("Make the condition more selective.")
    }
}

/// Waits until no other open transaction has claimed the same criteria, and makes later ones wait for this.
///
/// An insert waits on a unique index for whoever inserted the same key, even if they deleted it again. So
/// a claim takes no room in the lock table, and leaves no row behind.
pub fn claim<'a>(store: &Store, criteria: impl IntoIterator<Item = &'a Criteria>) -> Result<()> {
    let mut keys: Vec<i64> = criteria.into_iter().map(|criteria| criteria.claim).collect();
    keys.sort_unstable();
    keys.dedup();
    if keys.is_empty() {
        return Ok(());
    }
    store.require_write()?;
    store.as_owner(|| {
        store.modify("INSERT INTO @store@.claim SELECT unnest($1)", &[Value::Int8s(&keys)])?;
        store.modify("DELETE FROM @store@.claim WHERE key = ANY ($1)", &[Value::Int8s(&keys)]).map(drop)
    })
}

/// Stores a document under a new id, unless a resource matches the condition.
pub fn create(store: &Store, document: Json, if_none_exist: Option<&str>) -> Result<(Outcome, Jsonb)> {
    let resource = Resource::with_id(store.definitions(), document, &resource::new_id())?;
    if let Some(text) = if_none_exist {
        let criteria = Criteria::parse(store, resource.type_code, text)?;
        claim(store, [&criteria])?;
        while let Some(id) = criteria.only_match(store)? {
            // It can have been deleted since the search.
            if let Some(existing) =
                scope::with_new_snapshot(|| read::current(store, resource.type_code, &id))?
            {
                return Ok((Outcome::Unchanged, existing));
            }
        }
    }
    write::put(store, &resource, Existing::Replace)
}
