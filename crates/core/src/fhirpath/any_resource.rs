//! An expression for a column of documents. It is parsed once, and checked once for each type that comes.

use super::functions::Reads;
use super::item::Item;
use super::syntax::{self, Syntax};
use super::types::{Type, Types};
use super::{Dialect, Environment, Expression, check};
use crate::definitions::Definitions;
use crate::jsonb::{Json, Kind};
use crate::{Error, Result};

#[derive(Clone, Copy)]
pub enum Purpose {
    /// All values, as FHIRPath gives them.
    Json(Dialect),
    /// The values of one SQL type, from the document alone. The expression must work on some resource, and
    /// the arms that start at other types give nothing.
    Column { wanted: &'static str, can_use: fn(Type) -> bool },
}

/// What the checker is told of a document.
#[derive(Clone, Copy)]
enum Shape {
    Resource(Type),
    Array,
    Other,
}

pub struct AnyResource {
    definitions: &'static Definitions,
    text: String,
    syntax: Syntax,
    purpose: Purpose,
    /// The one that was used last is first.
    compiled: Vec<(Shape, Expression)>,
}

impl AnyResource {
    pub fn parse(definitions: &'static Definitions, text: &str, purpose: Purpose) -> Result<Self> {
        Ok(Self {
            definitions,
            text: text.to_owned(),
            syntax: syntax::parse(text)?,
            purpose,
            compiled: Vec::new(),
        })
    }

    pub fn definitions(&self) -> &'static Definitions {
        self.definitions
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Lends the expression as it is for this document, and the document as items.
    #[inline]
    pub fn with<'a, T>(
        &mut self,
        document: Json<'a>,
        work: impl FnOnce(&Expression, &[Item<'a>]) -> Result<T>,
    ) -> Result<T> {
        let type_name = document.get("resourceType");
        let is_latest = |(shape, _): &(Shape, Expression)| matches!(shape, Shape::Resource(known) if type_name.and_then(Json::as_str_bytes) == Some(known.name.as_bytes()));
        if !self.compiled.first().is_some_and(is_latest) {
            let position =
                self.compiled.iter().position(is_latest).map_or_else(|| self.position_for(document), Ok)?;
            self.compiled.swap(0, position);
        }
        match &self.compiled[0] {
            (Shape::Resource(type_of), expression) => work(expression, &[Item::of_type(document, *type_of)]),
            (_, expression) => work(expression, &Item::all_in(self.definitions, document)?),
        }
    }

    fn position_for(&mut self, document: Json) -> Result<usize> {
        let shape =
            match document.text("resourceType").and_then(|name| Type::of_resource(self.definitions, name)) {
                Some(type_of) => Shape::Resource(type_of),
                None if document.kind() == Kind::Array => Shape::Array,
                None => Shape::Other,
            };
        let is_same = |(known, _): &(Shape, Expression)| {
            matches!((known, shape), (Shape::Array, Shape::Array) | (Shape::Other, Shape::Other))
        };
        if let Some(position) = self.compiled.iter().position(is_same) {
            return Ok(position);
        }
        if self.compiled.iter().map(|(_, expression)| expression.bytes).sum::<usize>() > check::MAX_TREE_BYTES
        {
            self.compiled.clear();
        }
        self.compiled.push((shape, self.compile(shape)?));
        Ok(self.compiled.len() - 1)
    }

    fn check(&self, dialect: Dialect, document: Types) -> Result<Expression> {
        check::expression(&Environment::new(self.definitions, dialect, document), &self.text, &self.syntax)
    }

    fn compile(&self, shape: Shape) -> Result<Expression> {
        let document = if let Shape::Resource(type_of) = shape { Types::of(type_of) } else { Types::Unknown };
        let (wanted, can_use) = match self.purpose {
            Purpose::Json(dialect) => return self.check(dialect, document),
            Purpose::Column { wanted, can_use } => (wanted, can_use),
        };
        let verdict = |expression: &Expression| {
            expression.mistake()?;
            let types = expression.types();
            match types.known().is_none_or(|held| held.is_empty() || held.iter().copied().any(can_use)) {
                true => Ok(()),
                false => Err(Error::invalid(format!("it gives {}, and never {wanted}", types.label()))),
            }
        };
        let own = self.check(Dialect::Standard, document)?;
        let (is_resource, own_verdict) = (matches!(shape, Shape::Resource(_)), verdict(&own));
        refuse_outside_calls(&own)?;
        if !is_resource || own_verdict.is_err() || own.names_other_types {
            let anywhere = self.check(Dialect::Standard, Types::of(Type::RESOURCE))?;
            refuse_outside_calls(&anywhere)?;
            // Other JSON may be a part of a resource.
            let in_a_part = |error| {
                let all = self.definitions.all_owners().map(|name| Type::named(self.definitions, name));
                verdict(&self.check(Dialect::Standard, all.collect())?).map_err(|_| error)
            };
            let found =
                verdict(&anywhere).or_else(|error| if is_resource { Err(error) } else { in_a_part(error) });
            found.map_err(|error| own_verdict.err().unwrap_or(error))?;
        }
        Ok(if matches!(shape, Shape::Array) { own } else { own.without_other_types() })
    }
}

fn refuse_outside_calls(expression: &Expression) -> Result<()> {
    let outside = expression.outside_calls().iter().find(|(_, reads)| *reads != Reads::References);
    outside.map_or(Ok(()), |(name, reads)| {
        let source = if *reads == Reads::Clock { "clock" } else { "store" };
        Err(Error::unsupported(format!(
            "{name}() reads the {source}, and the value must follow from the resource"
        ))
        .with_hint("Use fhir_path, or do that part in SQL."))
    })
}
