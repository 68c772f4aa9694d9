//! `_summary` and `_elements` on a request that is no search.

use std::sync::Arc;

use super::operation::located;
use crate::definitions::Definitions;
use crate::jsonb::{Json, Jsonb};
use crate::query::results::Subset;
use crate::query::text::QueryText;
use crate::query::{Environment, Search};
use crate::search::subset;
use crate::{Error, Result};

pub const SUBSET_PARAMETERS: [&str; 2] = ["_summary", "_elements"];

/// It holds a search with only those two, so that they mean what they do there.
#[derive(Default)]
pub struct Subsetting(Option<(Arc<Search>, &'static Definitions)>);

impl Subsetting {
    /// Other parameters are passed over. An empty `type_name` stands for every type.
    pub fn of_list(
        parameters: &[(String, String)],
        type_name: &str,
        environment: Environment,
    ) -> Result<Self> {
        let own = parameters.iter().filter(|(name, _)| SUBSET_PARAMETERS.contains(&name.as_str()));
        let parameters = Vec::from_iter(own.cloned());
        if parameters.is_empty() {
            return Ok(Self::default());
        }
        let search =
            Search::parse(&QueryText { path: type_name.to_owned(), parameters }.to_url(""), environment)?;
        Ok(Self(Some((search, environment.registry.definitions))))
    }

    pub fn of_one(
        parameters: &[(String, String)],
        type_name: &str,
        environment: Environment,
    ) -> Result<Self> {
        let subsetting = Self::of_list(parameters, type_name, environment)?;
        if subsetting.is_count() {
            return Err(located(Error::invalid("count applies only to a search or a history"), "_summary"));
        }
        Ok(subsetting)
    }

    pub fn is_asked(&self) -> bool {
        self.0.is_some()
    }

    pub fn is_count(&self) -> bool {
        self.0.as_ref().is_some_and(|(search, _)| search.subset == Subset::Count)
    }

    /// `None` when the whole resource is wanted.
    pub fn part(&self, resource: Json) -> Result<Option<Jsonb>> {
        let Some((search, definitions)) = &self.0 else { return Ok(None) };
        subset::apply(&search.subset, true, definitions, resource)
    }

    pub fn apply(&self, resource: Jsonb) -> Result<Jsonb> {
        Ok(self.part(resource.root())?.unwrap_or(resource))
    }
}
