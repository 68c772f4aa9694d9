//! The exact test of one resource's packed values.

use std::collections::HashSet;
use std::sync::Arc;

use crate::definitions::{SearchType, TypeCode};
use crate::index::hash::Key;
use crate::index::{Packed, Slot, Value};
use crate::interrupt;
use crate::params::Test;
use crate::params::reference::{Form, Reference};
use crate::registry::Source;

#[derive(Clone)]
pub enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    Keys(Arc<HashSet<Key>>),
    /// Some value passes the test.
    Values {
        search_type: SearchType,
        sources: Arc<[Source]>,
        test: Arc<dyn Test>,
    },
    /// Some reference leads to a resource inside this one, which the predicate for its type accepts.
    Embedded {
        sources: Arc<[Source]>,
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

    pub fn values(search_type: SearchType, sources: Arc<[Source]>, test: Box<dyn Test>) -> Self {
        Self::Values { search_type, sources, test: test.into() }
    }

    pub fn is_always(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    pub fn is_never(&self) -> bool {
        matches!(self, Self::Any(parts) if parts.is_empty())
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

    /// `root` holds the table of embedded resources, for itself and for all of them.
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
pub fn values_of<'a>(sources: &[Source], resource: Packed<'a>) -> impl Iterator<Item = Value<'a>> {
    sources.iter().flat_map(move |source| {
        resource.values(source.slot).filter(|value| {
            source.target.is_none()
                || Reference::of(*value).is_some_and(|reference| reference.target == source.target)
        })
    })
}

pub fn references_of<'a>(sources: &[Source], resource: Packed<'a>) -> impl Iterator<Item = Reference<'a>> {
    values_of(sources, resource).filter_map(Reference::of)
}

pub fn embedded_in<'a>(
    sources: &[Source],
    resource: Packed<'a>,
    root: Packed<'a>,
) -> impl Iterator<Item = Packed<'a>> {
    references_of(sources, resource).filter_map(move |reference| match reference.form {
        Form::Embedded { ordinal } => root.embedded(ordinal),
        _ => None,
    })
}
