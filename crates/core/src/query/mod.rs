//! Query text to a [`Search`]: names resolved against the registry, values parsed into tests.

pub mod clause;
mod criterion;
mod everything;
mod filter;
mod leaf;
pub mod page;
pub mod results;
mod scope;
pub mod text;
pub mod words;

use std::sync::Arc;

pub use clause::Clause;
use criterion::Criterion;
pub use everything::{parse_everything, patient_id};
use page::Page;
use results::{Include, SortKey, Subset};
use text::QueryText;

use crate::definitions::TypeCode;
use crate::error::quoted;
use crate::params::Context;
use crate::registry::Registry;
use crate::search::Predicate;
use crate::{Error, Result, interrupt};

/// The most parameters in a query, and the most comparisons in a `_filter`.
pub const MAX_CLAUSES: usize = 500;
/// The most links in one chain, `_has` included.
pub const MAX_CHAIN_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    Strict,
    /// Unknown names are left out, with a warning.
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
    /// The parameters in force, decoded, for links to repeat.
    pub applied: Vec<(String, String)>,
    /// In the order of their type codes.
    pub selections: Vec<Selection>,
    pub has_criteria: bool,
    pub includes: Vec<Include>,
    pub count: Option<usize>,
    /// `Some(true)` asks for a total and `Some(false)` declines it.
    pub wants_total: Option<bool>,
    pub subset: Subset,
    pub page: Option<Page>,
    /// Leaves resources out of the result after they have led to their includes.
    pub shown: Option<Shown>,
    pub warnings: Vec<String>,
}

pub struct Shown {
    pub types: Option<Vec<TypeCode>>,
    pub includes: Predicate,
}

/// Why a parameter could not be used. Only an unknown name may be ignored.
#[derive(Clone)]
enum Fault {
    Unknown(Error),
    Bad(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Bad(error)
    }
}

type Parsed<T> = std::result::Result<T, Fault>;

impl Search {
    pub fn parse(query: &str, environment: Environment) -> Result<Arc<Self>> {
        let QueryText { path, mut parameters } = QueryText::parse(query, environment.base_url)?;
        if parameters.len() > MAX_CLAUSES {
            return Err(Error::limit(format!("a query can have at most {MAX_CLAUSES} parameters")));
        }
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
        for (name, value) in others {
            interrupt::check();
            match search.apply(&name, &value, is_open, environment) {
                Ok(Some(kept)) => search.applied.push((name, kept)),
                Ok(None) => {}
                Err(fault) => search.pass_over(fault, &name, environment)?,
            }
        }
        if search.subset == Subset::Text && !search.includes.is_empty() {
            return Err(Error::invalid("parameter \"_summary\": text cannot be combined with includes"));
        }
        Ok(Arc::new(search))
    }

    /// Turns a fault into the error, or into a warning where the handling allows.
    fn pass_over(&mut self, fault: Fault, name: &str, environment: Environment) -> Result<()> {
        let place = format!("parameter {}", quoted(name));
        match fault {
            Fault::Unknown(error) if environment.handling == Handling::Lenient => {
                self.warnings.push(format!("{place} is ignored: {error}"));
                Ok(())
            }
            Fault::Unknown(error) | Fault::Bad(error) => Err(error.at(place)),
        }
    }

    /// Returns the value for links to repeat, if any. `is_open` says that the query names no types.
    fn apply(
        &mut self,
        name: &str,
        value: &str,
        is_open: bool,
        environment: Environment,
    ) -> Parsed<Option<String>> {
        match name.split_once(':').map_or(name, |(code, _)| code) {
            "_include" | "_revinclude" => self.includes.extend(Include::parse(name, value, environment)?),
            _ if name == "_sort" => return self.sort_by(value, environment),
            _ if name == "_page" => {
                self.page = Some(Page::decode(value)?);
                return Ok(None);
            }
            _ if results::CONTROLS.contains(&name) => self.control(name, value, environment)?,
            _ => {
                let expression = match name {
                    "_filter" => filter::parse(value)?,
                    _ => filter::Expression::Criterion(Criterion::parse(name, value)?),
                };
                let clauses =
                    clause::build(&expression, &self.selections, environment).map_err(
                        |fault| match fault {
                            Fault::Unknown(error) if is_open => Fault::Unknown(error.with_hint(
                                "Without _type, a search across types takes only the common parameters.",
                            )),
                            other => other,
                        },
                    )?;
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
        let page = page.map(|page| ("_page".to_owned(), page.encode()));
        QueryText { path: self.path.clone(), parameters: kept.chain(count).chain(page).collect() }
            .to_url(base_url)
    }
}
