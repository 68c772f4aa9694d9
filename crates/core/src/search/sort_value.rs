//! The value that a resource sorts by. For a chained sort key, the values of the targets are fetched first. After
//! that, any node can compute a resource's sort value without reading the store.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::check_step_size;
use super::references::{OutgoingReferences, ReferenceTargets, url_slot};
use super::resolve::Resolver;
use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::packed::bytes::Compact;
use crate::packed::hash::Key;
use crate::packed::{Packed, Value, ValueSource};
use crate::params::position::Circle;
use crate::params::reference::{Form, FoundResources, Reference};
use crate::params::token::Token;
use crate::params::uri::Uri;
use crate::predicate::{Predicate, embedded_in, references_of, values_of};
use crate::query::results::SortBy;
use crate::{Result, params};

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum SortValue {
    Id,
    Values(SearchType, Vec<ValueSource>),
    Distance(Vec<ValueSource>, Vec<Circle>),
    Chain(Chain),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Chain {
    outlet: OutgoingReferences,
    ends: Vec<(TypeCode, SortValue)>,
    /// The sort value of each stored target, by the target's key and by its canonical URL.
    by_key: HashMap<(TypeCode, Key), Vec<u8>>,
    by_url: HashMap<(Key, i64), Vec<u8>>,
}

/// Reads the least or the greatest of a resource's values.
#[derive(Clone, Copy)]
pub(super) struct SortValueReader {
    pub descending: bool,
    pub definitions: &'static Definitions,
}

impl SortValue {
    pub fn new(by: &SortBy, resolver: &Resolver) -> Self {
        match by {
            SortBy::Id => Self::Id,
            SortBy::Values(parameter) => Self::Values(parameter.search_type(), parameter.sources.to_vec()),
            SortBy::Distance(parameter, centres) => {
                Self::Distance(parameter.sources.to_vec(), centres.clone())
            }
            SortBy::Chain(parameter, ends) => Self::Chain(Chain {
                outlet: OutgoingReferences::new(parameter, resolver.own_base()),
                ends: ends.iter().map(|(target, end)| (*target, Self::new(end, resolver))).collect(),
                by_key: HashMap::new(),
                by_url: HashMap::new(),
            }),
        }
    }

    pub fn far_bytes(&self) -> usize {
        const ENTRY_OVERHEAD: usize = 80;
        let Self::Chain(Chain { ends, by_key, by_url, .. }) = self else { return 0 };
        let own = by_key.values().chain(by_url.values()).map(|value| ENTRY_OVERHEAD + value.len());
        own.chain(ends.iter().map(|(_, end)| end.far_bytes())).sum()
    }
}

impl SortValueReader {
    fn best<'v>(self, values: impl Iterator<Item = Cow<'v, [u8]>>) -> Option<Cow<'v, [u8]>> {
        if self.descending { values.max() } else { values.min() }
    }

    pub fn value<'v>(
        self,
        by: &'v SortValue,
        resource: Packed<'v>,
        root: Packed<'v>,
    ) -> Option<Cow<'v, [u8]>> {
        match by {
            SortValue::Id => Some(text_bytes(resource.id())),
            SortValue::Values(_, sources) => {
                self.best(values_of(sources, resource).filter_map(|v| self.point(v)))
            }
            SortValue::Distance(sources, centres) => {
                let positions = values_of(sources, resource);
                let metres =
                    positions.flat_map(|position| centres.iter().filter_map(move |c| c.metres_to(position)));
                metres.min_by(f64::total_cmp).map(|nearest| nearest.to_be_bytes().to_vec().into())
            }
            SortValue::Chain(Chain { outlet, ends, by_key, by_url }) => {
                let stored = references_of(&outlet.sources, resource).filter_map(|reference| match reference
                    .form
                {
                    Form::Url { version, url } => by_url.get(&FoundResources::canonical_name(url, version)),
                    _ => by_key.get(&reference.local_target(outlet.own_base)?),
                });
                let embedded = embedded_in(&outlet.sources, resource, root).filter_map(|inner| {
                    let (_, end) = ends.iter().find(|(target, _)| *target == inner.resource_type)?;
                    self.value(end, inner, root)
                });
                self.best(stored.map(|value| Cow::from(&value[..])).chain(embedded))
            }
        }
    }

    fn point(self, value: Value<'_>) -> Option<Cow<'_, [u8]>> {
        if let Some(points) = params::points(value) {
            return Some(points[usize::from(self.descending)].into());
        }
        if let Some(token) = Token::of(value) {
            return (!token.code.is_empty()).then(|| text_bytes(Compact::expand(token.code)));
        }
        match Reference::of(value) {
            Some(Reference {
                target: Some(target),
                form: Form::Literal { compact_id, .. } | Form::Entry { compact_id, .. },
            }) => Some(
                format!("{}/{}", self.definitions.type_name(target), Compact::expand(compact_id))
                    .into_bytes()
                    .into(),
            ),
            Some(Reference { form: Form::Url { url, .. }, .. }) => Some(url.into()),
            _ => Uri::of(value).map(|uri| uri.url.into()),
        }
    }

    /// Fetches the sort values of a chain's targets, for the resources that `within` accepts.
    pub fn fetch(
        self,
        by: &mut SortValue,
        code: TypeCode,
        within: &Predicate,
        resolver: &Resolver,
    ) -> Result<()> {
        let SortValue::Chain(chain) = by else { return Ok(()) };
        if within.is_never() {
            return Ok(());
        }
        self.fetch_beyond_embedded(chain, code, within, resolver)?;
        let named = resolver.data.reference_targets(code, within, &chain.outlet)?;
        self.fetch_named(chain, &named, resolver)
    }

    /// For a chain whose first link leads inside the resource, and whose second leads out of it.
    fn fetch_beyond_embedded(
        self,
        Chain { outlet, ends, .. }: &mut Chain,
        code: TypeCode,
        within: &Predicate,
        resolver: &Resolver,
    ) -> Result<()> {
        let mut onward: HashMap<_, _> = ends
            .iter_mut()
            .filter_map(|(target, end)| match end {
                SortValue::Chain(next) => Some((*target, (next, ReferenceTargets::default()))),
                _ => None,
            })
            .collect();
        if onward.is_empty() {
            return Ok(());
        }
        let targets = onward.keys().map(|target| (*target, Predicate::ALWAYS)).collect();
        let holders = within.and(&Predicate::Embedded { sources: Arc::clone(&outlet.sources), targets });
        resolver.data.scan(code, &holders, &mut |row| {
            embedded_in(&outlet.sources, row.packed(), row.packed()).try_for_each(|inner| {
                onward
                    .get_mut(&inner.resource_type)
                    .map_or(Ok(()), |(next, named)| named.note(&next.outlet, inner))
            })
        })?;
        onward.into_values().try_for_each(|(next, named)| self.fetch_named(next, &named, resolver))
    }

    fn fetch_named(self, chain: &mut Chain, named: &ReferenceTargets, resolver: &Resolver) -> Result<()> {
        let Chain { outlet, ends, by_key, by_url } = chain;
        for (target, end) in ends {
            let within = named.predicate(*target, resolver.registry)?;
            let url_slot = url_slot(outlet.holds_canonicals, *target, resolver.registry)?;
            self.fetch(end, *target, &within, resolver)?;
            resolver.data.scan(*target, &within, &mut |row| {
                let resource = row.packed();
                let Some(value) = self.value(end, resource, resource) else { return Ok(()) };
                for uri in url_slot.into_iter().flat_map(|slot| resource.values(slot)).filter_map(Uri::of) {
                    for version in [uri.version, &[]] {
                        let name = FoundResources::canonical_name(uri.url, version);
                        let rivals = by_url.remove(&name).map(Cow::from).into_iter().chain([value.clone()]);
                        by_url.extend(self.best(rivals).map(|best| (name, best.into_owned())));
                    }
                }
                by_key.insert((*target, resource.key()), value.into_owned());
                check_step_size(by_key.len())
            })?;
        }
        Ok(())
    }
}

fn text_bytes(text: Cow<'_, str>) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}
