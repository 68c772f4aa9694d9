//! The values of one criterion. They are parsed once, however many resource types the criterion applies to.

use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::sync::Arc;

use super::criterion::Criterion;
use super::membership::MemberList;
use super::{Clause, Parsed};
use crate::Result;
use crate::definitions::{SearchType, TypeCode};
use crate::params::syntax;
use crate::registry::Parameter;

pub(super) struct Values<'c> {
    pub criterion: &'c Criterion,
    /// Each alternative once, with its escapes.
    pub texts: Vec<&'c str>,
    pub has_empty: bool,
    words: OnceCell<Parsed<Clause>>,
    member_lists: OnceCell<Result<Arc<[MemberList]>>>,
    by_rules: RefCell<Vec<(ParseRules, Parsed<Clause>)>>,
}

/// Everything about a parameter that affects how its values are parsed. Parameters with equal rules can share one
/// test.
#[derive(PartialEq, Eq)]
struct ParseRules {
    search_type: SearchType,
    component_types: Vec<SearchType>,
    is_boolean: bool,
    ignores_case: bool,
    holds_identifiers: bool,
    holds_mime_types: bool,
    holds_canonicals: bool,
    leads_to_named_type: bool,
}

impl ParseRules {
    fn of(parameter: &Parameter, named_type: Option<TypeCode>) -> Self {
        Self {
            search_type: parameter.search_type(),
            component_types: parameter.definition.components.iter().map(|part| part.search_type).collect(),
            is_boolean: is_boolean(parameter),
            ignores_case: ignores_case(parameter),
            holds_identifiers: parameter.selects("Identifier"),
            holds_mime_types: parameter.holds_mime_types,
            holds_canonicals: parameter.holds_canonicals(),
            leads_to_named_type: named_type.is_some_and(|named| parameter.targets().contains(&named)),
        }
    }
}

pub(super) fn is_boolean(parameter: &Parameter) -> bool {
    parameter.element_types.iter().all(|name| *name == "boolean")
}

pub(super) fn ignores_case(parameter: &Parameter) -> bool {
    parameter.selects("string") || parameter.selects("markdown")
}

impl<'c> Values<'c> {
    pub fn of(criterion: &'c Criterion) -> Self {
        let value = criterion.value.as_str();
        let mut texts = if criterion.operator.is_some() { vec![value] } else { syntax::split(value, ',') };
        if texts.len() > 1 {
            let mut seen = HashSet::new();
            texts.retain(|text| seen.insert(*text));
            texts.shrink_to_fit();
        }
        Self {
            criterion,
            has_empty: texts.contains(&""),
            texts,
            words: OnceCell::new(),
            member_lists: OnceCell::new(),
            by_rules: RefCell::default(),
        }
    }

    pub fn words(&self, parse: impl FnOnce() -> Parsed<Clause>) -> Parsed<Clause> {
        self.words.get_or_init(parse).clone()
    }

    pub fn member_lists(&self, parse: impl FnOnce() -> Result<Vec<MemberList>>) -> Result<Arc<[MemberList]>> {
        self.member_lists.get_or_init(|| parse().map(Arc::from)).clone()
    }

    /// Returns what `build` gives for this parameter, or reuses the test of an earlier parameter with the same
    /// [`ParseRules`]. `named_type` is the resource type that the modifier names. The clause must follow no
    /// reference.
    pub fn tested_on(
        &self,
        parameter: &Arc<Parameter>,
        named_type: Option<TypeCode>,
        build: impl FnOnce() -> Parsed<Clause>,
    ) -> Parsed<Clause> {
        let rules = ParseRules::of(parameter, named_type);
        if let Some((_, known)) = self.by_rules.borrow().iter().find(|(known, _)| *known == rules) {
            return known.as_ref().map(|clause| moved_to(parameter, clause)).map_err(Clone::clone);
        }
        let built = build();
        self.by_rules.borrow_mut().push((rules, built.clone()));
        built
    }
}

/// The same test of another parameter's values.
fn moved_to(parameter: &Arc<Parameter>, clause: &Clause) -> Clause {
    match clause {
        Clause::Local(predicate) => Clause::Local(predicate.with_sources(&parameter.sources)),
        Clause::Terminology(_, concepts) => Clause::Terminology(parameter.clone(), concepts.clone()),
        Clause::Not(inner) => Clause::Not(Box::new(moved_to(parameter, inner))),
        _ => unreachable!("only a test of the parameter's own values is shared"),
    }
}
