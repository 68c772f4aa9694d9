//! The exact test of one resource's packed values.

mod scan;

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use scan::{Resources, Row, Visitor};

use crate::definitions::{SearchType, TypeCode};
use crate::interrupt;
use crate::packed::hash::{Key, SlotAddress, Term};
use crate::packed::lookups::TERMS_PER_LOOKUP;
use crate::packed::{Packed, Slot, Value, ValueSource};
use crate::params::ValueTest;
use crate::params::reference::{Form, Reference};
use crate::params::uri::{Mode, Uris};
use crate::wire_format::shared;

#[derive(Clone, Serialize, Deserialize)]
pub enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    Keys(#[serde(with = "shared")] Arc<HashSet<Key>>),
    /// Some value passes the test.
    Values {
        search_type: SearchType,
        #[serde(with = "shared")]
        sources: Arc<[ValueSource]>,
        #[serde(with = "shared")]
        test: Arc<dyn ValueTest>,
    },
    /// Some reference leads to a resource inside this one, which the predicate for its type accepts.
    Embedded {
        #[serde(with = "shared")]
        sources: Arc<[ValueSource]>,
        #[serde(with = "shared")]
        targets: Arc<[(TypeCode, Predicate)]>,
    },
}

impl Predicate {
    pub const ALWAYS: Self = Self::All(Vec::new());
    pub const NEVER: Self = Self::Any(Vec::new());

    pub fn all(parts: Vec<Self>) -> Self {
        let mut flat = Vec::with_capacity(parts.len());
        for part in parts {
            match part {
                Self::All(inner) => flat.extend(inner),
                never if never.is_never() => return never,
                other => flat.push(other),
            }
        }
        if flat.len() == 1 { flat.remove(0) } else { Self::All(flat) }
    }

    pub fn any(mut parts: Vec<Self>) -> Self {
        parts.retain(|part| !part.is_never());
        if parts.len() == 1 { parts.remove(0) } else { Self::Any(parts) }
    }

    pub fn and(&self, other: &Self) -> Self {
        Self::all(vec![self.clone(), other.clone()])
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other if other.is_always() => Self::NEVER,
            other if other.is_never() => Self::ALWAYS,
            other => Self::Not(Box::new(other)),
        }
    }

    pub fn keys(keys: impl IntoIterator<Item = Key>) -> Self {
        let keys: HashSet<Key> = keys.into_iter().collect();
        if keys.is_empty() { Self::NEVER } else { Self::Keys(Arc::new(keys)) }
    }

    pub fn values(search_type: SearchType, sources: Arc<[ValueSource]>, test: Box<dyn ValueTest>) -> Self {
        Self::Values { search_type, sources, test: test.into() }
    }

    pub fn is_always(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    pub fn is_never(&self) -> bool {
        matches!(self, Self::Any(parts) if parts.is_empty())
    }

    /// The predicates that must all hold for it to hold.
    pub fn parts(&self) -> &[Self] {
        if let Self::All(parts) = self { parts } else { std::slice::from_ref(self) }
    }

    /// If GIN terms alone decide the predicate: short lists of terms, such that a match has one term of each list.
    pub fn exact_terms(&self, code: TypeCode) -> Option<Vec<Vec<Term>>> {
        let short = |terms: &Vec<Term>| (1..=TERMS_PER_LOOKUP).contains(&terms.len());
        self.parts().iter().map(|part| part.any_terms(code).filter(short)).collect()
    }

    fn any_terms(&self, code: TypeCode) -> Option<Vec<Term>> {
        let lists: Option<Vec<_>> = match self {
            Self::Any(parts) => parts.iter().map(|part| part.any_terms(code)).collect(),
            Self::Values { sources, test, .. } => sources
                .iter()
                .map(|source| {
                    test.exact_terms(SlotAddress::new(code, source.slot)).filter(|_| source.target.is_none())
                })
                .collect(),
            _ => None,
        };
        lists.map(|lists| lists.concat())
    }

    /// A copy in which each test is replaced by what `replace` returns for it, if anything.
    pub(crate) fn with_tests(
        &self,
        replace: &mut impl FnMut(&dyn ValueTest) -> Option<Arc<dyn ValueTest>>,
    ) -> Self {
        match self {
            Self::All(parts) => Self::All(parts.iter().map(|part| part.with_tests(replace)).collect()),
            Self::Any(parts) => Self::Any(parts.iter().map(|part| part.with_tests(replace)).collect()),
            Self::Not(inner) => Self::Not(Box::new(inner.with_tests(replace))),
            Self::Values { search_type, sources, test } => Self::Values {
                search_type: *search_type,
                sources: sources.clone(),
                test: replace(&**test).unwrap_or_else(|| test.clone()),
            },
            // An untyped chain shares its `Embedded` parts many times over, so a deep copy would take exponential
            // time.
            Self::Keys(_) | Self::Embedded { .. } => self.clone(),
        }
    }

    /// The same tests of the values in other slots.
    pub fn with_sources(&self, sources: &Arc<[ValueSource]>) -> Self {
        let each = |parts: &[Self]| parts.iter().map(|part| part.with_sources(sources)).collect();
        match self {
            Self::All(parts) => Self::All(each(parts)),
            Self::Any(parts) => Self::Any(each(parts)),
            Self::Not(inner) => Self::Not(Box::new(inner.with_sources(sources))),
            Self::Keys(_) => self.clone(),
            Self::Values { search_type, test, .. } => {
                Self::Values { search_type: *search_type, sources: sources.clone(), test: test.clone() }
            }
            Self::Embedded { targets, .. } => {
                Self::Embedded { sources: sources.clone(), targets: targets.clone() }
            }
        }
    }

    pub fn slots(&self, slots: &mut Vec<Slot>) {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.slots(slots)),
            Self::Not(inner) => inner.slots(slots),
            Self::Keys(_) => {}
            Self::Values { sources, .. } | Self::Embedded { sources, .. } => {
                slots.extend(sources.iter().map(|s| s.slot))
            }
        }
    }

    pub fn accepts(&self, resource: Packed) -> bool {
        self.accepts_within(resource, resource)
    }

    /// `root` is the stored resource. Its table of embedded resources serves `resource` too, which may be one of
    /// them.
    fn accepts_within(&self, resource: Packed, root: Packed) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.accepts_within(resource, root)),
            Self::Any(parts) => parts.iter().any(|part| part.accepts_within(resource, root)),
            Self::Not(inner) => !inner.accepts_within(resource, root),
            Self::Keys(keys) => keys.contains(&resource.key()),
            Self::Values { sources, test, .. } => {
                values_of(sources, resource).any(|value| test.accepts(value))
            }
            Self::Embedded { sources, targets } => embedded_in(sources, resource, root).any(|inner| {
                interrupt::check();
                let for_type = targets.iter().find(|(target, _)| *target == inner.resource_type);
                for_type.is_some_and(|(_, predicate)| predicate.accepts_within(inner, root))
            }),
        }
    }
}

/// The values of a parameter.
pub fn values_of<'a>(sources: &[ValueSource], resource: Packed<'a>) -> impl Iterator<Item = Value<'a>> {
    sources.iter().flat_map(move |source| {
        resource.values(source.slot).filter(|value| {
            source.target.is_none()
                || Reference::of(*value).is_some_and(|reference| reference.target == source.target)
        })
    })
}

pub fn references_of<'a>(
    sources: &[ValueSource],
    resource: Packed<'a>,
) -> impl Iterator<Item = Reference<'a>> {
    values_of(sources, resource).filter_map(Reference::of)
}

pub fn embedded_in<'a>(
    sources: &[ValueSource],
    resource: Packed<'a>,
    root: Packed<'a>,
) -> impl Iterator<Item = Packed<'a>> {
    references_of(sources, resource).filter_map(move |reference| match reference.form {
        Form::Embedded { ordinal } => root.embedded(ordinal),
        _ => None,
    })
}

/// Accepts a resource that has one of these URLs; an empty version stands for any.
pub fn with_url(slot: Slot, canonicals: Vec<(Vec<u8>, Vec<u8>)>) -> Predicate {
    let test = Box::new(Uris::new(Mode::Equal, canonicals));
    Predicate::values(SearchType::Uri, Arc::new([ValueSource { slot, target: None }]), test)
}
