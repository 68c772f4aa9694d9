//! Query text to a [`Search`]: names resolved against the registry, values parsed into tests.

pub mod cache;
pub mod clause;
mod criterion;
mod everything;
mod filter;
mod leaf;
pub mod membership;
pub mod modifier;
pub mod page;
mod parameters;
pub mod results;
mod scope;
pub mod text;
mod values;

use std::sync::Arc;

pub use clause::Clause;
use criterion::Criterion;
pub use everything::{parse_everything, patient_id};
use page::Page;
pub use parameters::{ParameterUsage, ParameterUse, PartialIndex};
use results::{Include, SortKey, Subset};
use text::QueryText;

use crate::definitions::TypeCode;
use crate::error::quoted;
use crate::limits::{MAX_CLAUSES, QUERY_MEMORY};
use crate::memory::Budget;
use crate::params::Context;
use crate::registry::Registry;
use crate::{Error, Result, SqlState, interrupt};

/// The most links in one chain, `_has` included.
pub const MAX_CHAIN_DEPTH: usize = 8;
/// One more warning says that there are others.
const MAX_WARNINGS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handling {
    Strict,
    /// Unknown parameters, types and sort keys are left out, with a warning. An unknown modifier is an error.
    Lenient,
    /// As strict, and an empty parameter is an error: for a query that picks what to write or delete.
    Conditional,
}

/// What a query's meaning depends on, besides its text.
#[derive(Clone, Copy)]
pub struct Environment<'a> {
    pub registry: &'a Registry,
    pub base_url: &'a str,
    pub handling: Handling,
    /// Unix microseconds.
    pub now: i64,
    /// Records the parameters that the query uses. Without it, a parameter that is not ready is refused.
    pub usage: Option<&'a ParameterUsage<'a>>,
}

impl<'a> Environment<'a> {
    fn values(self) -> Context<'a> {
        let Registry { definitions, time_zone, .. } = self.registry;
        Context { definitions, time_zone, base_url: self.base_url, now: self.now }
    }
}

/// The part of a search that concerns one resource type.
pub struct Selection {
    pub resource_type: TypeCode,
    pub clauses: Vec<Clause>,
    pub sort: Vec<SortKey>,
}

#[derive(Default)]
pub struct Search {
    pub path: String,
    /// The parameters in force, decoded, for a Bundle's links to repeat.
    pub applied: Vec<(String, String)>,
    /// In the order of their type codes.
    pub selections: Vec<Selection>,
    pub has_criteria: bool,
    /// The sort keys in force, as they were written.
    sort_texts: Vec<String>,
    pub includes: Vec<Include>,
    pub count: Option<usize>,
    /// `Some(true)` asks for a total and `Some(false)` declines it.
    pub wants_total: Option<bool>,
    pub subset: Subset,
    pub page: Option<Page>,
    /// Filters the result after the includes are collected, so that a resource that is left out still brings its
    /// includes.
    pub result_filter: Option<ResultFilter>,
    pub warnings: Vec<String>,
    /// Every name that was looked up, found or not.
    pub uses: Vec<ParameterUse>,
    /// Whether versions that are not indexed yet must be evaluated.
    pub evaluates: bool,
    /// A hash of the custom definitions in force; 0 when there is none.
    pub definitions: i64,
    /// About how much memory it takes.
    pub bytes: usize,
}

#[derive(Default)]
pub struct ResultFilter {
    pub types: Option<Vec<TypeCode>>,
    /// The earliest change, in Unix microseconds.
    pub since: Option<i64>,
}

/// Why a parameter could not be used. Only an unknown name may be ignored.
#[derive(Clone)]
enum ParameterError {
    Unknown(Error),
    Bad(Error),
}

impl From<Error> for ParameterError {
    fn from(error: Error) -> Self {
        Self::Bad(error)
    }
}

type Parsed<T> = std::result::Result<T, ParameterError>;

impl Search {
    pub fn parse(query: &str, environment: Environment) -> Result<Arc<Self>> {
        let budget = Budget::start(&QUERY_MEMORY);
        let QueryText { path, mut parameters } = QueryText::parse(query, environment.base_url)?;
        check_parameter_count(parameters.len())?;
        if let Some((name, _)) = parameters.iter().find(|(_, value)| value.is_empty())
            && environment.handling == Handling::Conditional
        {
            return Err(
                Error::invalid("a condition cannot be empty").at(format_args!("parameter {}", quoted(name)))
            );
        }
        parameters.retain(|(_, value)| !value.is_empty());

        let mut search = Search { path, ..Search::default() };
        let (types, mut others): (Vec<_>, Vec<_>) =
            parameters.into_iter().partition(|(name, _)| name == "_type");
        // A sort by distance reads the query's `near`, wherever that stands.
        others.sort_by_key(|(name, _)| name == "_sort");
        let is_open = search.select_types(&types, environment)?;
        let paged_by =
            others.iter().find(|(name, _)| name == "_page").and_then(|(_, token)| definitions_in(token));
        for (name, value) in others {
            interrupt::check();
            match parameters::or_forget(environment, || {
                search.apply(&name, &value, is_open, environment, budget)
            }) {
                Ok(Some(kept)) => search.applied.push((name, kept)),
                Ok(None) => {}
                Err(ParameterError::Unknown(_)) if paged_by.is_some() => return Err(retired()),
                Err(fault) => search.pass_over(fault, &name, environment)?,
            }
            budget.check()?;
        }
        if search.subset == Subset::Text && !search.includes.is_empty() {
            return Err(Error::invalid("parameter \"_summary\": text cannot be combined with includes"));
        }
        search.check_wildcards(environment)?;
        search.take_usage(environment);
        if search.page.is_some() && paged_by.unwrap_or(0) != search.definitions {
            return Err(retired());
        }
        search.bytes = budget.spent();
        Ok(Arc::new(search))
    }

    fn warn(&mut self, warning: String) {
        interrupt::check();
        match self.warnings.len() {
            ..MAX_WARNINGS => self.warnings.push(warning),
            MAX_WARNINGS => self.warnings.push("more is ignored than these warnings list".to_owned()),
            _ => {}
        }
    }

    /// Returns the error, or makes it a warning where lenient handling allows.
    fn pass_over(&mut self, fault: ParameterError, name: &str, environment: Environment) -> Result<()> {
        let location = format!("parameter {}", quoted(name));
        match fault {
            ParameterError::Unknown(error) if environment.handling == Handling::Lenient => {
                self.warn(format!("{location} is ignored: {error}"));
                Ok(())
            }
            ParameterError::Bad(error)
                if environment.handling == Handling::Lenient && error.state == SqlState::NOT_READY =>
            {
                self.pass_over(ParameterError::Unknown(error), name, environment)
            }
            ParameterError::Unknown(error) | ParameterError::Bad(error) => Err(error.at(location)),
        }
    }

    /// Applies one parameter, and returns the value for a Bundle's links to repeat, if any. `is_open` says that the
    /// query names no types.
    fn apply(
        &mut self,
        name: &str,
        value: &str,
        is_open: bool,
        environment: Environment,
        budget: Budget,
    ) -> Parsed<Option<String>> {
        modifier::check_general(name)?;
        match name.split_once(':').map_or(name, |(code, _)| code) {
            "_include" | "_revinclude" => self.include(name, value, environment)?,
            _ if name == "_sort" => return self.sort_by(value, environment, budget),
            _ if name == "_page" => {
                self.page = Some(Page::decode(
                    value
                        .split_once('.')
                        .filter(|_| definitions_in(value).is_some())
                        .map_or(value, |(token, _)| token),
                )?);
                return Ok(None);
            }
            _ if results::CONTROLS.contains(&name) => self.control(name, value, environment)?,
            _ => {
                let expression = match name {
                    "_filter" => filter::parse(value)?,
                    _ => filter::Expression::Criterion(Criterion::parse(name, value)?),
                };
                let clauses =
                    clause::build(&expression, &self.selections, environment, budget).map_err(|fault| {
                        match fault {
                            ParameterError::Unknown(error) if is_open => {
                                ParameterError::Unknown(error.with_hint(
                                    "Without _type, a search across types takes only the common parameters.",
                                ))
                            }
                            other => other,
                        }
                    })?;
                self.selections
                    .iter_mut()
                    .zip(clauses)
                    .for_each(|(selection, clause)| selection.clauses.push(clause));
                self.has_criteria = true;
            }
        }
        Ok(Some(value.to_owned()))
    }

    /// This search as a link, with another page size and position.
    pub fn link(&self, base_url: &str, count: Option<usize>, page: Option<&Page>) -> String {
        let kept = self.applied.iter().filter(|(name, _)| name != "_count").cloned();
        let count = count.map(|count| ("_count".to_owned(), count.to_string()));
        let token = |page: &Page| match self.definitions {
            0 => page.encode(),
            definitions => format!("{}.{definitions:016x}", page.encode()),
        };
        let page = page.map(|page| ("_page".to_owned(), token(page)));
        QueryText { path: self.path.clone(), parameters: kept.chain(count).chain(page).collect() }
            .to_url(base_url)
    }
}

fn check_parameter_count(count: usize) -> Result<()> {
    if count > MAX_CLAUSES {
        return Err(Error::limit(format!("a query can have at most {MAX_CLAUSES} parameters")));
    }
    Ok(())
}

/// The hash of the custom definitions that a result's first page used, which ends its page tokens.
fn definitions_in(token: &str) -> Option<i64> {
    let (_, hash) = token.split_once('.').filter(|(_, hash)| hash.len() == 16)?;
    u64::from_str_radix(hash, 16).ok().map(|hash| hash as i64)
}

fn retired() -> Error {
    Error::new(SqlState::NOT_READY, "a search parameter of this page link has changed since the first page")
        .with_hint("Start the search again.")
}
