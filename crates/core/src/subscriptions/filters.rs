//! A subscription's filters, checked against what its topic allows.

use super::criteria::{ChangeData, Criteria, CriteriaParser};
use super::topic::{Topic, types_named};
use super::{required_text, text, texts};
use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::error::quoted;
use crate::jsonb::Json;
use crate::query::Environment;
use crate::query::text::{QueryText, parse_parameters};
use crate::registry::TypeIndex;
use crate::resource::known_type;
use crate::{Error, Result};

const COMPARATORS: [&str; 8] = ["ne", "gt", "lt", "ge", "le", "sa", "eb", "ap"];

/// One `canFilterBy`.
pub struct AllowedFilter {
    /// `None` for every type of the topic.
    types: Option<Vec<TypeCode>>,
    /// A code, the URL of a search parameter, or a label for `definition`.
    parameter: String,
    /// The URL of what it means, without a version.
    definition: Option<String>,
    /// Modifiers and comparators. Where the topic lists none, any will do.
    operators: Vec<String>,
}

impl AllowedFilter {
    pub(super) fn parse(definitions: &'static Definitions, filter: Json) -> Result<Self> {
        let operators = [texts(filter, "modifier")?, texts(filter, "comparator")?].concat();
        Ok(Self {
            types: text(filter, "resource")?.map(|url| types_named(definitions, url)).transpose()?,
            parameter: required_text(filter, "filterParameter")?.to_owned(),
            definition: text(filter, "filterDefinition")?
                .and_then(|url| url.split('|').next())
                .map(str::to_owned),
            operators: operators.into_iter().map(str::to_owned).collect(),
        })
    }

    fn is_for(&self, resource_type: TypeCode) -> bool {
        self.types.as_ref().is_none_or(|types| types.contains(&resource_type))
    }

    /// What a search calls it.
    fn code<'a>(&'a self, index: &'a TypeIndex) -> Result<&'a str> {
        let url = self.definition.as_ref().unwrap_or(&self.parameter);
        match (index.parameters.iter().find(|known| known.definition.url == *url), &self.definition) {
            (Some(known), _) if !self.parameter.contains('.') || self.parameter.contains(':') => {
                Ok(known.code())
            }
            // A chain's definition is that of one of its steps, and HL7's guides restate the built-in parameters.
            (None, Some(url))
                if !url.starts_with("http://hl7.org/fhir/") && !self.parameter.contains('.') =>
            {
                let message = format!(
                    "the topic defines {} by {}, which is no search parameter of this type",
                    quoted(&self.parameter),
                    quoted(url)
                );
                Err(Error::unsupported(message).with_hint("Store that SearchParameter first."))
            }
            _ => Ok(&self.parameter),
        }
    }
}

/// The criteria for each type of the topic. A type that no filter names passes whole.
pub struct Filters(pub(super) Vec<(TypeCode, Criteria)>);

impl Filters {
    pub fn parse(filters: &[String], topic: &Topic, environment: Environment) -> Result<Self> {
        let mut clauses: Vec<_> = topic.types().into_iter().map(|code| (code, Vec::new())).collect();
        let mut parser = CriteriaParser::new(environment);
        for filter in filters {
            let mut add = || {
                let (only, parameters) = split(environment.registry.definitions, filter)?;
                if only.is_some_and(|only| !clauses.iter().any(|(code, _)| *code == only)) {
                    return Err(Error::invalid("the topic has no trigger for that resource type"));
                }
                for (code, clauses) in
                    clauses.iter_mut().filter(|(code, _)| only.is_none_or(|only| only == *code))
                {
                    let mut query =
                        QueryText { path: String::new(), parameters: parse_parameters(parameters)? };
                    for (name, value) in &mut query.parameters {
                        *name = allowed_name(topic, *code, name, value, environment)?;
                    }
                    clauses.extend(parser.clauses(*code, &query.to_url(""))?);
                }
                Ok(())
            };
            add().map_err(|error| error.at(format_args!("filter {}", quoted(filter))))?;
        }
        Ok(Self(
            clauses.into_iter().map(|(code, clauses)| (code, Criteria::of(&clauses, environment))).collect(),
        ))
    }

    pub fn reads_other_resources(&self) -> bool {
        self.0.iter().any(|(_, criteria)| criteria.reads_other_resources())
    }

    pub fn pass(&self, change: &dyn ChangeData) -> Result<bool> {
        let criteria = self.0.iter().find(|(code, _)| *code == change.resource_type());
        criteria.map_or(Ok(false), |(_, criteria)| criteria.are_met(change, change.focus()))
    }
}

/// The guide's three forms: `Type?name=value`, `Type.name=value` and `name=value`.
fn split<'a>(definitions: &'static Definitions, filter: &'a str) -> Result<(Option<TypeCode>, &'a str)> {
    let name = filter.split('=').next().unwrap_or(filter);
    match name.find(['?', '.']) {
        Some(end) if name.starts_with(char::is_uppercase) => {
            Ok((Some(known_type(definitions, &filter[..end])?), &filter[end + 1..]))
        }
        _ => Ok((None, filter.trim_start_matches('?'))),
    }
}

/// What a search calls a filter's parameter, if the topic allows the filter.
fn allowed_name(
    topic: &Topic,
    code: TypeCode,
    name: &str,
    value: &str,
    environment: Environment,
) -> Result<String> {
    let index = environment.registry.type_index(code)?;
    let for_type = || topic.allowed_filters.iter().filter(|allowed| allowed.is_for(code));
    let labelled = for_type().find_map(|allowed| {
        let modifier =
            name.strip_prefix(&allowed.parameter).filter(|rest| rest.is_empty() || rest.starts_with(':'))?;
        Some(allowed.code(&index).map(|code| format!("{code}{modifier}")))
    });
    let name = labelled.unwrap_or_else(|| Ok(name.to_owned()))?;
    // `subject:Patient.name:exact` is the parameter `subject.name`, with the modifier `exact`.
    let path: Vec<_> = name.split('.').map(|step| step.split(':').next().unwrap_or(step)).collect();
    let path = if name.starts_with("_has:") { name.to_owned() } else { path.join(".") };
    let modifier =
        name.rsplit('.').next().and_then(|last| last.split_once(':')).map(|(_, modifier)| modifier);
    let parameter = index.parameter(&path);
    let is_named = |allowed: &&AllowedFilter| allowed.code(&index).is_ok_and(|code| code == path);
    let Some(allowed) = for_type().find(is_named) else {
        let names: Vec<_> = for_type().map(|allowed| allowed.parameter.as_str()).collect();
        let hint = if names.is_empty() { "nothing".to_owned() } else { names.join(", ") };
        return Err(Error::invalid(format!("the topic does not allow a filter by {}", quoted(&path)))
            .with_hint(format!("Its canFilterBy lists {hint} for this type.")));
    };
    let is_ordered = parameter.is_some_and(|known| {
        matches!(known.search_type(), SearchType::Date | SearchType::Number | SearchType::Quantity)
    });
    let comparators =
        value.split(',').filter_map(|value| value.get(..2)).filter(|c| is_ordered && COMPARATORS.contains(c));
    let modifier = modifier.filter(|modifier| !modifier.starts_with(char::is_uppercase));
    let is_listed = |operator: &&str| {
        allowed.operators.is_empty() || allowed.operators.iter().any(|known| known == operator)
    };
    match modifier.into_iter().chain(comparators).find(|operator| !is_listed(operator)) {
        Some(operator) => {
            Err(Error::invalid(format!("the topic does not allow {} on {}", quoted(operator), quoted(&path)))
                .with_hint(format!("It allows {}.", allowed.operators.join(", "))))
        }
        None => Ok(name.clone()),
    }
}
