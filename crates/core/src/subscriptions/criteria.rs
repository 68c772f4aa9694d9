//! Search criteria as a test of one version of a resource, and the data about a change that such a test may need.

use std::collections::HashMap;
use std::sync::Arc;

use super::StoreState;
use crate::definitions::TypeCode;
use crate::error::quoted;
use crate::jsonb::Json;
use crate::limits::QUERY_MEMORY;
use crate::memory::Budget;
use crate::packed::Packed;
use crate::predicate::Predicate;
use crate::query::results::CONTROLS;
use crate::query::{Clause, Environment, Handling, Search};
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

/// What the host knows about one change. A create has no previous version and a delete has no current one, and the
/// missing side is never asked for.
pub trait ChangeData {
    fn resource_type(&self) -> TypeCode;

    fn interaction(&self) -> Interaction;

    fn values(&self, side: Side) -> Result<Packed<'_>>;

    fn document(&self, side: Side) -> Result<Json<'_>>;

    /// Decides the clauses that need more than the version's own values, against the store as it was at the change.
    fn resolve(&self, side: Side, clauses: &[Clause], base_url: &str) -> Result<bool>;

    /// Lets `look` read the store as it was just before or just after the change.
    fn read_store(&self, side: Side, look: &mut dyn FnMut(StoreState) -> Result<()>) -> Result<()>;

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
    /// The `fhir.base_url` under which the clauses were parsed.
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
    pub fn reads_other_resources(&self) -> bool {
        fn reads_other_resources(clause: &Clause) -> bool {
            match clause {
                Clause::Local(_) | Clause::Text(_) => false,
                Clause::All(parts) | Clause::Any(parts) => parts.iter().any(reads_other_resources),
                Clause::Not(inner) => reads_other_resources(inner),
                _ => true,
            }
        }
        self.others.iter().any(reads_other_resources)
    }

    pub fn are_met(&self, change: &dyn ChangeData, side: Side) -> Result<bool> {
        Ok((self.local.is_always() || self.local.accepts(change.values(side)?))
            && (self.others.is_empty() || change.resolve(side, &self.others, &self.base_url)?))
    }
}

/// Parses a query that only says which resources match. A result parameter or an unknown name is an error.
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
