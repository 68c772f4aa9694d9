//! The parameters that shape a result and select nothing.

use std::collections::HashSet;
use std::sync::Arc;

use super::clause::{lookup, lookup_reference, lookup_type, on_any_target, targets_of};
use super::criterion::{ChainStep, Criterion};
use super::{Environment, ParameterError, Parsed, Search, modifier};
use crate::definitions::{SearchType, TypeCode};
use crate::error::quoted;
use crate::memory::Budget;
use crate::params::position::Circle;
use crate::params::syntax::{self, malformed};
use crate::registry::Parameter;
use crate::{Error, Result, interrupt};

pub(crate) const CONTROLS: [&str; 9] = [
    "_count",
    "_total",
    "_summary",
    "_elements",
    "_contained",
    "_containedType",
    "_query",
    "_format",
    "_pretty",
];

const MAX_SORT_KEYS: usize = 16;

#[derive(Default, PartialEq, Eq)]
pub enum Subset {
    #[default]
    Whole,
    Summary,
    Text,
    Data,
    Count,
    Elements(Vec<String>),
}

pub struct SortKey {
    pub by: SortBy,
    pub descending: bool,
}

impl SortKey {
    pub fn follows_link(&self) -> bool {
        matches!(self.by, SortBy::Chain(..))
    }
}

pub enum SortBy {
    Id,
    Values(Arc<Parameter>),
    /// From the nearest centre of the query's own `near`.
    Distance(Arc<Parameter>, Vec<Circle>),
    Chain(Arc<Parameter>, Vec<(TypeCode, SortBy)>),
}

pub struct Include {
    pub is_reverse: bool,
    pub iterates: bool,
    /// Also follows the references that no parameter selects.
    pub follows_all: bool,
    /// `None` stands for every type, every reference parameter and every target.
    pub source_type: Option<TypeCode>,
    pub parameter: Option<Arc<Parameter>>,
    pub target: Option<TypeCode>,
}

impl Include {
    fn parse(name: &str, value: &str, environment: Environment) -> Parsed<Vec<Self>> {
        let iterates = match name.split_once(':') {
            None => false,
            // Clients written for STU3 still send the older name.
            Some((_, "iterate" | "recurse")) => true,
            Some((_, other)) => return Err(modifier::unsupported(other, "an include", &["iterate"]).into()),
        };
        let every = Self {
            is_reverse: name.starts_with("_rev"),
            iterates,
            follows_all: false,
            source_type: None,
            parameter: None,
            target: None,
        };
        let one = |text: &str| {
            let (source, code, target) = match text.split(':').collect::<Vec<_>>()[..] {
                ["*"] => return Ok(Self { parameter: None, ..every }),
                [source, code] => (source, code, None),
                [source, code, target] => (source, code, Some(target)),
                _ => {
                    return Err(malformed(text, "of the form Type:parameter or Type:parameter:Target").into());
                }
            };
            let source_type = lookup_type(source, environment)?;
            let parameter =
                (code != "*").then(|| lookup_reference(code, source_type, environment)).transpose()?;
            let target_type = target.map(|name| lookup_type(name, environment)).transpose()?;
            if let Some(parameter) = &parameter {
                targets_of(parameter, target, environment)?;
            }
            Ok(Self { source_type: Some(source_type), parameter, target: target_type, ..every })
        };
        distinct(value.split(',')).map(one).collect()
    }

    fn is_same_as(&self, other: &Self) -> bool {
        let flags =
            |rule: &Self| (rule.is_reverse, rule.iterates, rule.follows_all, rule.source_type, rule.target);
        flags(self) == flags(other)
            && self.parameter.as_ref().map(|p| p.code()) == other.parameter.as_ref().map(|p| p.code())
    }
}

fn distinct<'a>(texts: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
    let mut seen = HashSet::new();
    texts.filter(move |text| seen.insert(*text))
}

impl Search {
    pub(super) fn include(&mut self, name: &str, value: &str, environment: Environment) -> Parsed<()> {
        for rule in Include::parse(name, value, environment)? {
            interrupt::check();
            if !self.includes.iter().any(|known| known.is_same_as(&rule)) {
                self.includes.push(rule);
            }
        }
        Ok(())
    }

    pub(super) fn control(&mut self, name: &str, value: &str, environment: Environment) -> Parsed<()> {
        if name != "_elements"
            && self.applied.iter().any(|(known, earlier)| known == name && earlier != value)
        {
            return Err(Error::invalid("it is given twice, with different values").into());
        }
        match (name, value) {
            ("_count", _) if value.bytes().all(|byte| byte.is_ascii_digit()) => {
                self.count = Some(value.parse().unwrap_or(u32::MAX) as usize);
            }
            ("_count", _) => return Err(malformed(value, "a whole number from 0 up").into()),
            ("_total", "none" | "estimate" | "accurate") => self.wants_total = Some(value != "none"),
            ("_total", _) => return Err(malformed(value, "none, estimate or accurate").into()),
            ("_summary", "false") | ("_contained", "false") | ("_pretty", "true" | "false") => {}
            ("_summary", "true") => self.subset_to(Subset::Summary)?,
            ("_summary", "text") => self.subset_to(Subset::Text)?,
            ("_summary", "data") => self.subset_to(Subset::Data)?,
            ("_summary", "count") => self.subset = Subset::Count,
            ("_summary", _) => return Err(malformed(value, "true, text, data, count or false").into()),
            ("_elements", _) => self.keep_elements(value, environment)?,
            ("_containedType", "container" | "contained") => {}
            ("_contained", "true" | "both") => {
                return Err(Error::unsupported("contained resources are not searched").into());
            }
            ("_query", _) => return Err(Error::unsupported("named queries are not supported").into()),
            ("_format", _) if value.contains("json") => {}
            ("_format", _) => return Err(Error::unsupported("only JSON is supported").into()),
            _ => return Err(malformed(value, "one of its values").into()),
        }
        Ok(())
    }

    fn subset_to(&mut self, subset: Subset) -> Result<()> {
        match (&mut self.subset, subset) {
            (Subset::Count, _) => {}
            (Subset::Elements(names), Subset::Elements(more)) => names.extend(more),
            (current, subset) if *current == Subset::Whole || *current == subset => *current = subset,
            _ => return Err(Error::invalid("_summary and _elements cannot be combined")),
        }
        Ok(())
    }

    fn keep_elements(&mut self, value: &str, environment: Environment) -> Parsed<()> {
        let definitions = environment.registry.definitions;
        let of_type = |code| definitions.elements(definitions.type_name(code)).unwrap_or_default();
        let elements = || self.selections.iter().flat_map(|selection| of_type(selection.resource_type));
        let mut names = Vec::new();
        for name in distinct(value.split(',').map(str::trim)).filter(|name| *name != "resourceType") {
            let base = name.strip_suffix("[x]").unwrap_or(name);
            let found =
                elements().find(|e| e.name == base || e.types.iter().any(|kind| kind.json_key == base));
            let error = || Error::invalid(format!("there is no top-level element {}", quoted(name)));
            let unknown = || {
                ParameterError::Unknown(
                    error().suggesting(name, elements().map(|element| element.name.as_str())),
                )
            };
            names.push(found.ok_or_else(unknown)?.name.clone());
        }
        Ok(self.subset_to(Subset::Elements(names))?)
    }

    pub(super) fn sort_by(
        &mut self,
        value: &str,
        environment: Environment,
        budget: Budget,
    ) -> Parsed<Option<String>> {
        let mut kept = Vec::new();
        for text in value.split(',') {
            if self.sort_texts.len() == MAX_SORT_KEYS {
                return Err(Error::limit(format!("a sort can have at most {MAX_SORT_KEYS} keys")).into());
            }
            let name = text.strip_prefix('-').unwrap_or(text);
            let path = Criterion::parse(name, "")?;
            let keys = self
                .selections
                .iter()
                .map(|selection| self.sort_key(&path, 0, selection.resource_type, environment, budget));
            match super::parameters::or_forget(environment, || keys.collect::<Parsed<Vec<_>>>()) {
                Ok(keys) => {
                    // A repeated key orders nothing, and would put its value into every match again.
                    if !self.sort_texts.iter().any(|earlier| earlier == text) {
                        for (selection, by) in self.selections.iter_mut().zip(keys) {
                            selection.sort.push(SortKey { by, descending: name != text });
                        }
                    }
                    self.sort_texts.push(text.to_owned());
                    kept.push(text);
                }
                Err(fault) => self.pass_over(fault, "_sort", environment)?,
            }
        }
        Ok((!kept.is_empty()).then(|| kept.join(",")))
    }

    fn sort_key(
        &self,
        path: &Criterion,
        followed: usize,
        resource_type: TypeCode,
        environment: Environment,
        budget: Budget,
    ) -> Parsed<SortBy> {
        const MAX_LINKS: usize = 2;
        interrupt::check();
        budget.check()?;
        match path.links.get(followed) {
            Some(_) if path.links.len() > MAX_LINKS => {
                Err(Error::limit(format!("a sort key can follow at most {MAX_LINKS} links")).into())
            }
            Some(ChainStep::Forward { code, target, .. }) => {
                let parameter = lookup_reference(code, resource_type, environment)?;
                let targets = targets_of(&parameter, target.as_deref(), environment)?;
                let ends = on_any_target(targets, |target| {
                    self.sort_key(path, followed + 1, target, environment, budget)
                })?;
                Ok(SortBy::Chain(parameter, ends))
            }
            Some(ChainStep::Reverse { .. }) => Err(Error::unsupported("a sort key cannot use _has").into()),
            None if path.modifier.is_some() => Err(Error::invalid("a sort key takes no modifier").into()),
            None if path.code == "_id" => Ok(SortBy::Id),
            None => {
                let parameter = lookup(&path.code, resource_type, environment)?;
                match parameter.search_type() {
                    SearchType::Composite => Err(Error::invalid("a composite has no order").into()),
                    SearchType::Narrative | SearchType::Boundary => {
                        Err(Error::invalid("this special parameter has no order").into())
                    }
                    SearchType::Special => Ok(SortBy::Distance(parameter, self.centres()?)),
                    _ => Ok(SortBy::Values(parameter)),
                }
            }
        }
    }

    fn centres(&self) -> Result<Vec<Circle>> {
        let near = self.applied.iter().find(|(name, _)| name == "near" || name.ends_with(".near"));
        let (_, value) = near.ok_or_else(|| Error::invalid("sorting by near needs a near parameter"))?;
        distinct(syntax::split(value, ',').into_iter()).map(Circle::parse).collect()
    }
}
