//! Search criteria as a test of one version, and what such a test may ask about a change.

use std::collections::HashMap;
use std::sync::Arc;

use super::Surroundings;
use crate::definitions::TypeCode;
use crate::error::quoted;
use crate::index::Packed;
use crate::jsonb::Json;
use crate::limits::QUERY_MEMORY;
use crate::memory::Budget;
use crate::query::results::CONTROLS;
use crate::query::{Clause, Environment, Handling, Search};
use crate::search::Predicate;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interaction {
    Create,
    Update,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Previous,
    Current,
}

/// One change. A create has no previous side and a delete no current one, and neither is asked for.
pub trait Evidence {
    fn resource_type(&self) -> TypeCode;

    fn interaction(&self) -> Interaction;

    fn values(&self, side: Side) -> Result<Packed<'_>>;

    fn document(&self, side: Side) -> Result<Json<'_>>;

    /// Decides clauses that need more than the version's own values, by the store as it was then.
    fn resolve(&self, side: Side, clauses: &[Clause], base_url: &str) -> Result<bool>;

    /// Lets `look` read the store as it was then.
    fn look_around(&self, side: Side, look: &mut dyn FnMut(Surroundings) -> Result<()>) -> Result<()>;

    fn has(&self, side: Side) -> bool {
        !matches!(
            (self.interaction(), side),
            (Interaction::Create, Side::Previous) | (Interaction::Delete, Side::Current)
        )
    }

    /// The version that an event is about.
    fn focus(&self) -> Side {
        if self.has(Side::Current) { Side::Current } else { Side::Previous }
    }
}

pub struct Criteria {
    /// What the version's own values decide.
    pub local: Predicate,
    pub(super) others: Vec<Clause>,
    /// That under which they were parsed.
    pub(super) base_url: String,
}

impl Criteria {
    pub fn of(clauses: &[Clause], environment: Environment) -> Self {
        Self {
            base_url: environment.base_url.to_owned(),
            local: Predicate::all(clauses.iter().filter_map(Clause::as_local).cloned().collect()),
            others: clauses.iter().filter(|clause| clause.as_local().is_none()).cloned().collect(),
        }
    }

    /// Whether the answer depends on other resources.
    pub fn reaches(&self) -> bool {
        fn reaches(clause: &Clause) -> bool {
            match clause {
                Clause::Local(_) | Clause::Text(_) => false,
                Clause::All(parts) | Clause::Any(parts) => parts.iter().any(reaches),
                Clause::Not(inner) => reaches(inner),
                _ => true,
            }
        }
        self.others.iter().any(reaches)
    }

    pub fn hold(&self, change: &dyn Evidence, side: Side) -> Result<bool> {
        Ok((self.local.is_always() || self.local.accepts(change.values(side)?))
            && (self.others.is_empty() || change.resolve(side, &self.others, &self.base_url)?))
    }
}

/// A query that only says which resources match. Nothing in it may be passed over.
pub fn parse_query(query: &str, environment: Environment) -> Result<Arc<Search>> {
    let search = Search::parse(query, Environment { handling: Handling::Conditional, ..environment })?;
    let shapes_results = |name: &str| {
        let code = name.split(':').next().unwrap_or(name);
        code != "_format"
            && (CONTROLS.contains(&code) || ["_include", "_revinclude", "_sort"].contains(&code))
    };
    let shaping = search.applied.iter().map(|(name, _)| name.as_str()).find(|name| shapes_results(name));
    match shaping.or(search.page.as_ref().map(|_| "_page")) {
        Some(name) => Err(Error::invalid(format!("parameter {}: it is no criterion", quoted(name)))),
        None => Ok(search),
    }
}

/// Reads all the criteria of one topic or subscription, within the memory that one query may take.
pub struct CriteriaParser<'a> {
    pub environment: Environment<'a>,
    budget: Budget,
    /// A search across types is repeated in the trigger of each.
    parsed: HashMap<String, Arc<Search>>,
}

impl<'a> CriteriaParser<'a> {
    pub fn new(environment: Environment<'a>) -> Self {
        Self { environment, budget: Budget::start(&QUERY_MEMORY), parsed: HashMap::new() }
    }

    pub fn check_memory(&self) -> Result<()> {
        self.budget.check()
    }

    /// The clauses for one type, of `name=value&…` alone or after a path and a question mark.
    pub fn clauses(&mut self, resource_type: TypeCode, text: &str) -> Result<Vec<Clause>> {
        self.check_memory()?;
        let type_name = self.environment.registry.definitions.type_name(resource_type);
        let query = match text.split('?').next().unwrap_or(text) {
            path if path.contains('=') => format!("{type_name}?{text}"),
            "" => format!("{type_name}{text}"),
            _ => text.to_owned(),
        };
        let search = match self.parsed.get(&query) {
            Some(known) => known.clone(),
            None => parse_query(&query, self.environment)?,
        };
        self.parsed.insert(query, search.clone());
        let selection = search.selections.iter().find(|selection| selection.resource_type == resource_type);
        let selection = selection
            .ok_or_else(|| Error::invalid(format!("{} is no search of {type_name}", quoted(text))))?;
        Ok(selection.clauses.clone())
    }
}
