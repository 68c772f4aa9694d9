//! A patient's whole record as a search: the compartment, and whatever its resources refer to.

use std::sync::Arc;

use super::criterion::Criterion;
use super::results::Include;
use super::text::{MAX_QUERY_BYTES, parse_parameters};
use super::{Environment, Handling, ParameterError, Parsed, ResultFilter, Search, leaf, modifier};
use crate::definitions::{SearchType, TypeCode};
use crate::params::date::Interval;
use crate::resource::{Literal, check_id, known_type};
use crate::{Error, Result};

const OPTIONS: [&str; 5] = ["start", "end", "_since", "_type", "_count"];

pub fn parse_everything(patient: &str, options: &str, environment: Environment) -> Result<Arc<Search>> {
    if options.len() > MAX_QUERY_BYTES {
        return Err(Error::limit(format!("the options can be at most {MAX_QUERY_BYTES} bytes long")));
    }
    let id = patient_id(patient, environment)?;
    let mut search = Search { path: format!("Patient/{id}/*"), ..Search::default() };
    search.select_types(&[], environment)?;
    search.includes.push(Include {
        is_reverse: false,
        iterates: false,
        follows_all: true,
        source_type: None,
        parameter: None,
        target: None,
    });
    let mut result_filter = ResultFilter::default();
    super::text::check_length(options)?;
    let options = parse_parameters(options.trim_start_matches('?'))?;
    super::check_parameter_count(options.len())?;
    for (name, value) in options {
        if !value.is_empty()
            && let Err(fault) = apply(&mut search, &mut result_filter, &name, &value, environment)
        {
            search.pass_over(fault, &name, environment)?;
        }
    }
    search.result_filter = Some(result_filter);
    // A record is not refused for a parameter that its caller never named.
    search.check_wildcards(Environment { handling: Handling::Lenient, ..environment })?;
    search.take_usage(environment);
    Ok(Arc::new(search))
}

/// Takes `1` or `Patient/1`.
pub fn patient_id<'a>(patient: &'a str, environment: Environment) -> Result<&'a str> {
    if !patient.contains('/') {
        return check_id(patient);
    }
    let definitions = environment.registry.definitions;
    match Literal::local(definitions, patient, environment.base_url)? {
        Literal { type_code, id, version: None, .. } if definitions.type_name(type_code) == "Patient" => {
            Ok(id)
        }
        _ => Err(crate::params::syntax::malformed(patient, "a Patient's id or reference")),
    }
}

fn apply(
    search: &mut Search,
    result_filter: &mut ResultFilter,
    name: &str,
    value: &str,
    environment: Environment,
) -> Parsed<()> {
    let clause = |name: &str, value: &str, resource_type: TypeCode| {
        leaf::build(&*Criterion::parse(name, value)?, resource_type, environment)
    };
    let interval = || Interval::parse(&value.replace(' ', "+"), &environment.registry.time_zone);
    modifier::check_none_on(name, &OPTIONS)?;
    match name {
        "start" | "end" => {
            interval()?;
            let outside = format!("{}{value}", if name == "start" { "eb" } else { "sa" });
            for selection in &mut search.selections {
                // Only a care date outside the period leaves a resource out; one without a date stays.
                let index = environment.registry.type_index(selection.resource_type)?;
                if index.built_in("date").is_some_and(|p| p.search_type() == SearchType::Date) {
                    selection.clauses.push(clause("date", &outside, selection.resource_type)?.negated());
                }
            }
        }
        // An old resource can refer to one that has changed, so this cannot be a clause.
        "_since" => {
            result_filter.since =
                result_filter.since.max(Some(((interval()?.first + 999).div_euclid(1000)) as i64))
        }
        "_type" => {
            for type_name in value.split(',') {
                let code = known_type(environment.registry.definitions, type_name)
                    .map_err(ParameterError::Unknown)?;
                result_filter.types.get_or_insert_default().push(code);
            }
        }
        "_count" => return Err(Error::unsupported("the whole record comes as rows; use LIMIT").into()),
        _ => {
            return Err(ParameterError::Unknown(
                Error::invalid("there is no such option").suggesting(name, OPTIONS),
            ));
        }
    }
    Ok(())
}
