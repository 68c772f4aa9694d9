//! A trigger's `fhirPathCriteria`.

use crate::definitions::{Definitions, TypeCode};
use crate::fhirpath::{Class, Context, Dialect, Environment, Expression, Item, Reads, Type, Types};
use crate::jsonb::Json;
use crate::{Error, Result};

const VERSIONS: [&str; 2] = ["previous", "current"];

pub(super) struct PathCriteria {
    resource: Type,
    expression: Expression,
}

/// A misspelt name would never fire. Of a trigger for many types, the criteria need to suit only one.
pub(super) fn check(definitions: &'static Definitions, types: &[TypeCode], text: &str) -> Result<()> {
    let check = |code: &TypeCode| {
        let PathCriteria { resource, expression } = PathCriteria::compile(definitions, *code, text)?;
        expression.mistake()?;
        let results = expression.without_other_types().types();
        match results
            .known()
            .is_none_or(|results| results.iter().any(|result| result.class == Class::Boolean))
        {
            true => Ok(()),
            false => Err(Error::invalid(format!("it is never true of a {}", resource.name))
                .with_hint("Compare it with a value, or add exists().")),
        }
    };
    let Some((first, others)) = types.split_first() else { return Ok(()) };
    check(first)
        .or_else(|error| if others.iter().any(|code| check(code).is_ok()) { Ok(()) } else { Err(error) })
}

impl PathCriteria {
    pub fn compile(definitions: &'static Definitions, resource_type: TypeCode, text: &str) -> Result<Self> {
        let resource = Type::named(definitions, definitions.type_name(resource_type));
        let variables = VERSIONS.map(|name| (name.to_owned(), Types::of(resource))).into();
        let environment =
            Environment { variables, ..Environment::new(definitions, Dialect::Search, Types::of(resource)) };
        let expression = Expression::compile(&environment, text)?;
        match expression.outside_calls().iter().find(|(_, reads)| *reads == Reads::Store) {
            Some((name, _)) => {
                Err(Error::unsupported(format!("the FHIRPath function {name}() is not supported")))
            }
            None => Ok(Self { resource, expression }),
        }
    }

    pub fn hold(&self, focus: Json, previous: Option<Json>, current: Option<Json>) -> Result<bool> {
        let [focus, previous, current] = [Some(focus), previous, current]
            .map(|version| version.map(|version| Item::of_type(version, self.resource)));
        let variables = [(VERSIONS[0], previous.as_slice()), (VERSIONS[1], current.as_slice())];
        let now = Some(jiff::Timestamp::now().as_microsecond());
        // The evaluator's own message may quote a resource that the subscriber must not read.
        match self
            .expression
            .evaluate_to_json(&Context { variables: &variables, now, ..Context::new(focus.as_slice()) })
            .as_deref()
        {
            Ok([]) => Some(false),
            Ok([only]) => only.root().as_bool(),
            _ => None,
        }
        .ok_or_else(|| Error::invalid("fhirPathCriteria did not evaluate to true, false or nothing"))
    }
}
