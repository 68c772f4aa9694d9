//! A parameter with its names looked up. What it needs from other resources is fetched later.

use std::collections::HashMap;
use std::sync::Arc;

use super::criterion::{ChainStep, Criterion};
use super::filter::Expression;
use super::membership::MemberList;
pub(super) use super::parameters::lookup;
use super::values::Values;
use super::{Environment, ParameterError, Parsed, Selection, leaf};
use crate::definitions::{SearchType, TypeCode};
use crate::error::quoted;
use crate::memory::Budget;
use crate::packed::Slot;
use crate::params::expansion::Concepts;
use crate::params::full_text::TextQuery;
use crate::predicate::Predicate;
use crate::registry::Parameter;
use crate::resource::known_type;
use crate::{Error, SqlState, interrupt};

#[derive(Clone)]
pub enum Clause {
    /// Decided by a resource's own packed values.
    Local(Predicate),
    All(Vec<Clause>),
    Any(Vec<Clause>),
    Not(Box<Clause>),
    Chain(Arc<Chain>),
    Has(Arc<Has>),
    /// Lists, Groups or CareTeams, of which any may hold the resource.
    List(Arc<[MemberList]>),
    Terminology(Arc<Parameter>, Arc<Concepts>),
    Hierarchy(Arc<Hierarchy>),
    Text(Arc<TextQuery>),
}

pub struct Chain {
    pub parameter: Arc<Parameter>,
    pub targets: Vec<(TypeCode, Clause)>,
}

pub struct Has {
    pub source_type: TypeCode,
    pub parameter: Arc<Parameter>,
    pub condition: Clause,
}

/// A reference to one of some resources, or to anything below or above them.
pub struct Hierarchy {
    pub parameter: Arc<Parameter>,
    pub target_type: TypeCode,
    /// Leads from a resource of the target type to the one that it is part of.
    pub parent: Arc<Parameter>,
    pub id: String,
    pub goes_down: bool,
}

impl Clause {
    pub fn all(parts: Vec<Clause>) -> Self {
        Self::all_local(&parts).map_or(Self::All(parts), |locals| Self::Local(Predicate::all(locals)))
    }

    pub fn any(mut parts: Vec<Clause>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        Self::all_local(&parts).map_or(Self::Any(parts), |locals| Self::Local(Predicate::any(locals)))
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Local(predicate) => Self::Local(predicate.negated()),
            other => Self::Not(Box::new(other)),
        }
    }

    pub fn as_local(&self) -> Option<&Predicate> {
        if let Self::Local(predicate) = self { Some(predicate) } else { None }
    }

    /// The clauses that must all hold for it to hold.
    pub fn parts(&self) -> &[Clause] {
        if let Self::All(parts) = self { parts } else { std::slice::from_ref(self) }
    }

    /// Whether the clause is cheaper to resolve for a few candidates than for the whole type, as a chain is.
    pub fn is_link(&self) -> bool {
        match self {
            Self::Chain(_) | Self::Has(_) | Self::Text(_) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::is_link),
            Self::Not(inner) => inner.is_link(),
            Self::Local(_) | Self::List(_) | Self::Terminology(..) | Self::Hierarchy(_) => false,
        }
    }

    /// The slots of the searched resource that it reads.
    pub fn slots(&self, slots: &mut Vec<Slot>) {
        let parameter = match self {
            Self::Local(predicate) => return predicate.slots(slots),
            Self::All(parts) | Self::Any(parts) => return parts.iter().for_each(|part| part.slots(slots)),
            Self::Not(inner) => return inner.slots(slots),
            Self::Has(_) | Self::List(_) | Self::Text(_) => return,
            Self::Chain(chain) => &chain.parameter,
            Self::Terminology(parameter, _) => parameter,
            Self::Hierarchy(hierarchy) => &hierarchy.parameter,
        };
        slots.extend(parameter.sources.iter().map(|source| source.slot));
    }

    fn all_local(parts: &[Clause]) -> Option<Vec<Predicate>> {
        parts.iter().map(|part| part.as_local().cloned()).collect()
    }
}

/// The clause for each selection. A parameter must mean the same kind of search on all of them.
pub(super) fn build(
    expression: &Expression,
    selections: &[Selection],
    environment: Environment,
    budget: Budget,
) -> Parsed<Vec<Clause>> {
    let mut builder = Builder { environment, budget, built: HashMap::new(), values: HashMap::new() };
    let clauses: Parsed<_> =
        selections.iter().map(|s| builder.expression(expression, s.resource_type)).collect();
    if let Expression::Criterion(criterion) = expression
        && criterion.links.is_empty()
    {
        let kind =
            |s: &Selection| Some(lookup(&criterion.code, s.resource_type, environment).ok()?.search_type());
        let mut kinds = selections.iter().filter_map(kind);
        if let Some(first) = kinds.next()
            && let Some(other) = kinds.find(|kind| *kind != first)
        {
            let message =
                format!("it is a {} on one listed type and a {} on another", first.name(), other.name());
            return Err(Error::invalid(message).into());
        }
    }
    clauses
}

pub(super) fn lookup_reference(
    code: &str,
    resource_type: TypeCode,
    environment: Environment,
) -> Parsed<Arc<Parameter>> {
    let parameter = lookup(code, resource_type, environment)?;
    if parameter.search_type() != SearchType::Reference {
        return Err(Error::invalid(format!("{} is not a reference parameter", quoted(code))).into());
    }
    Ok(parameter)
}

pub(super) fn lookup_type(name: &str, environment: Environment) -> Parsed<TypeCode> {
    known_type(environment.registry.definitions, name).map_err(ParameterError::Unknown)
}

/// The types that a reference parameter leads to, or the one of them that a modifier names.
pub(super) fn targets_of(
    parameter: &Parameter,
    named: Option<&str>,
    environment: Environment,
) -> Parsed<Vec<TypeCode>> {
    let targets = parameter.targets();
    let Some(name) = named else { return Ok(targets) };
    let target = known_type(environment.registry.definitions, name)?;
    if !targets.contains(&target) {
        return Err(Error::invalid(format!("{} cannot refer to {name}", quoted(parameter.code()))).into());
    }
    Ok(vec![target])
}

/// Keeps the target types on which `attempt` succeeds. If it fails on all, returns the error that helps the user
/// most.
pub(super) fn on_any_target<T>(
    targets: Vec<TypeCode>,
    mut attempt: impl FnMut(TypeCode) -> Parsed<T>,
) -> Parsed<Vec<(TypeCode, T)>> {
    let mut built = Vec::with_capacity(targets.len());
    let mut telling: Option<ParameterError> = None;
    for target in targets {
        match attempt(target) {
            Ok(result) => built.push((target, result)),
            Err(ParameterError::Bad(error))
                if [SqlState::LIMIT, SqlState::NOT_READY].contains(&error.state) =>
            {
                return Err(error.into());
            }
            Err(fault) => {
                let rank = |fault: &ParameterError| match fault {
                    ParameterError::Bad(_) => 2,
                    ParameterError::Unknown(error) => i32::from(error.hint.is_some()),
                };
                telling = telling.filter(|known| rank(known) >= rank(&fault)).or(Some(fault));
            }
        }
    }
    built.shrink_to_fit();
    telling.filter(|_| built.is_empty()).map_or(Ok(built), Err)
}

struct Builder<'a> {
    environment: Environment<'a>,
    budget: Budget,
    values: HashMap<*const Criterion, Values<'a>>,
    /// By criterion, links followed and type. Untyped chains meet the same type by many routes.
    built: HashMap<(*const Criterion, usize, TypeCode), Parsed<Clause>>,
}

impl<'a> Builder<'a> {
    fn expression(&mut self, expression: &'a Expression, resource_type: TypeCode) -> Parsed<Clause> {
        let mut each = |parts: &'a [Expression]| {
            parts.iter().map(|p| self.expression(p, resource_type)).collect::<Parsed<_>>()
        };
        match expression {
            Expression::All(parts) => each(parts).map(Clause::all),
            Expression::Any(parts) => each(parts).map(Clause::any),
            Expression::Not(inner) => self.expression(inner, resource_type).map(Clause::negated),
            Expression::Criterion(criterion) => self.criterion(criterion, 0, resource_type),
        }
    }

    fn criterion(
        &mut self,
        criterion: &'a Criterion,
        followed: usize,
        resource_type: TypeCode,
    ) -> Parsed<Clause> {
        self.budget.check()?;
        let key = (std::ptr::from_ref(criterion), followed, resource_type);
        if let Some(known) = self.built.get(&key) {
            return known.clone();
        }
        interrupt::check();
        let clause = self.follow(criterion, followed, resource_type);
        self.built.insert(key, clause.clone());
        clause
    }

    fn follow(
        &mut self,
        criterion: &'a Criterion,
        followed: usize,
        resource_type: TypeCode,
    ) -> Parsed<Clause> {
        let environment = self.environment;
        match criterion.links.get(followed) {
            None => {
                let values = self.values.entry(criterion).or_insert_with(|| Values::of(criterion));
                leaf::build_from(values, resource_type, environment, self.budget)
            }
            Some(ChainStep::Forward { code, target, condition }) => {
                let parameter = lookup_reference(code, resource_type, environment)?;
                let targets =
                    on_any_target(targets_of(&parameter, target.as_deref(), environment)?, |target| {
                        let rest = self.criterion(criterion, followed + 1, target)?;
                        let Some(condition) = condition else { return Ok(rest) };
                        Ok(Clause::all(vec![self.expression(condition, target)?, rest]))
                    })?;
                Ok(Clause::Chain(Arc::new(Chain { parameter, targets })))
            }
            Some(ChainStep::Reverse { source, code }) => {
                let source_type = lookup_type(source, environment)?;
                let parameter = lookup_reference(code, source_type, environment)?;
                targets_of(
                    &parameter,
                    Some(environment.registry.definitions.type_name(resource_type)),
                    environment,
                )?;
                let condition = self.criterion(criterion, followed + 1, source_type)?;
                Ok(Clause::Has(Arc::new(Has { source_type, parameter, condition })))
            }
        }
    }
}
