//! Sort keys: bytes that order a result as `_sort` asks, and end in the resource's unique key.
//!
//! Each part is a mark (a value sorts before none), the value with its zero bytes escaped, and an end
//! mark. A descending part has its value and end mark inverted.

use std::borrow::Cow;
use std::collections::HashMap;

use super::links::{Named, url_slot};
use super::predicate::{embedded_in, references_of, values_of};
use super::resolve::Resolver;
use super::{Predicate, Row, check_step_size};
use crate::Result;
use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::index::bytes::Compact;
use crate::index::hash::Key;
use crate::index::{Packed, Value, entries};
use crate::params::reference::{Form, OwnBase, Reached, Reference};
use crate::params::token::Token;
use crate::params::uri::Uri;
use crate::query::results::{SortBy, SortKey};
use crate::registry::Source;

const HAS_VALUE: u8 = 0;
pub const MISSING: u8 = 1;
const UNIQUE_BYTES: usize = 10;

/// The sort value of each resource at the far end of a chain.
#[derive(Default)]
struct FarValues {
    by_key: HashMap<(TypeCode, Key), Vec<u8>>,
    by_url: HashMap<(Key, i64), Vec<u8>>,
}

struct Part<'a> {
    by: &'a SortBy,
    descending: bool,
    /// By the address of the chain that needs them.
    far: HashMap<*const SortBy, FarValues>,
    definitions: &'static Definitions,
    own_base: OwnBase,
}

impl Part<'_> {
    fn best<'v>(&self, values: impl Iterator<Item = Cow<'v, [u8]>>) -> Option<Cow<'v, [u8]>> {
        if self.descending { values.max() } else { values.min() }
    }

    fn value<'v>(&'v self, by: &SortBy, resource: Packed<'v>, root: Packed<'v>) -> Option<Cow<'v, [u8]>> {
        match by {
            SortBy::Id => Some(text_bytes(resource.id())),
            SortBy::Values(parameter) => {
                self.best(values_of(&parameter.sources, resource).filter_map(|v| self.point(v)))
            }
            SortBy::Distance(parameter, centres) => {
                let positions = values_of(&parameter.sources, resource);
                let metres =
                    positions.flat_map(|position| centres.iter().filter_map(move |c| c.metres_to(position)));
                metres.min_by(f64::total_cmp).map(|nearest| nearest.to_be_bytes().to_vec().into())
            }
            SortBy::Chain(parameter, ends) => {
                let far = self.far.get(&std::ptr::from_ref(by));
                let stored = references_of(&parameter.sources, resource).filter_map(|reference| {
                    match reference.form {
                        Form::Url { version, url } => far?.by_url.get(&Reached::canonical_name(url, version)),
                        _ => far?.by_key.get(&reference.local_target(self.own_base)?),
                    }
                });
                let embedded = embedded_in(&parameter.sources, resource, root).filter_map(|inner| {
                    self.value(
                        &ends.iter().find(|(target, _)| *target == inner.resource_type)?.1,
                        inner,
                        root,
                    )
                });
                self.best(stored.map(|value| Cow::from(&value[..])).chain(embedded))
            }
        }
    }

    fn point<'v>(&self, value: Value<'v>) -> Option<Cow<'v, [u8]>> {
        if let Some(points) = entries::points(value) {
            return Some(points[usize::from(self.descending)].into());
        }
        if let Some(token) = Token::of(value) {
            return (!token.code.is_empty()).then(|| text_bytes(Compact::expand(token.code)));
        }
        match Reference::of(value) {
            Some(Reference { target: Some(target), form: Form::Literal { compact_id, .. } }) => Some(
                format!("{}/{}", self.definitions.type_name(target), Compact::expand(compact_id))
                    .into_bytes()
                    .into(),
            ),
            Some(Reference { form: Form::Url { url, .. }, .. }) => Some(url.into()),
            _ => Uri::of(value).map(|uri| uri.url.into()),
        }
    }

    /// Fetches the values at the far end of `by` for the resources that `within` accepts.
    fn fetch(
        &mut self,
        by: &SortBy,
        resource_type: TypeCode,
        within: &Predicate,
        resolver: &Resolver,
    ) -> Result<()> {
        let SortBy::Chain(parameter, ends) = by else { return Ok(()) };
        let mut named = Named::default();
        let mut named_inside: HashMap<TypeCode, Named> = HashMap::new();
        resolver.data.scan(resource_type, within, &mut |row| {
            for inner in embedded_in(&parameter.sources, row.packed(), row.packed()) {
                if let Some((_, SortBy::Chain(next, _))) =
                    ends.iter().find(|(target, _)| *target == inner.resource_type)
                {
                    named_inside.entry(inner.resource_type).or_default().note(next, inner, self.own_base)?;
                }
            }
            named.note(parameter, row.packed(), self.own_base)
        })?;
        for (target, end) in ends {
            if let Some(inside) = named_inside.get(target) {
                self.fetch_named(end, inside, resolver)?;
            }
        }
        self.fetch_named(by, &named, resolver)
    }

    fn fetch_named(&mut self, by: &SortBy, named: &Named, resolver: &Resolver) -> Result<()> {
        let SortBy::Chain(parameter, ends) = by else { return Ok(()) };
        let mut far = self.far.remove(&std::ptr::from_ref(by)).unwrap_or_default();
        for (target, end) in ends {
            let within = named.predicate(*target, resolver.registry)?;
            let url_slot = url_slot(parameter, *target, resolver.registry)?;
            self.fetch(end, *target, &within, resolver)?;
            resolver.data.scan(*target, &within, &mut |row| {
                let resource = row.packed();
                let Some(value) = self.value(end, resource, resource) else { return Ok(()) };
                for uri in url_slot.into_iter().flat_map(|slot| resource.values(slot)).filter_map(Uri::of) {
                    for version in [uri.version, &[]] {
                        let name = Reached::canonical_name(uri.url, version);
                        let rivals =
                            far.by_url.remove(&name).map(Cow::from).into_iter().chain([value.clone()]);
                        far.by_url.extend(self.best(rivals).map(|best| (name, best.into_owned())));
                    }
                }
                far.by_key.insert((*target, resource.key()), value.into_owned());
                check_step_size(far.by_key.len())
            })?;
        }
        self.far.insert(std::ptr::from_ref(by), far);
        Ok(())
    }
}

fn text_bytes(text: Cow<'_, str>) -> Cow<'_, [u8]> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}

/// The order of one type's matches.
pub struct Order<'a> {
    parts: Vec<Part<'a>>,
}

/// A first sort key whose values are in the ordered table, so that a page can be read off in order.
pub struct Leading<'a> {
    /// None for `_id`, which the resource table's own index has in order.
    pub sources: &'a [Source],
    pub descending: bool,
}

impl<'a> Order<'a> {
    pub fn new(
        keys: &'a [SortKey],
        resource_type: TypeCode,
        matches: &Predicate,
        resolver: &Resolver,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        for SortKey { by, descending } in keys {
            let (definitions, own_base) = (resolver.registry.definitions, resolver.own_base());
            let mut part = Part { by, descending: *descending, far: HashMap::new(), definitions, own_base };
            part.fetch(by, resource_type, matches, resolver)?;
            parts.push(part);
        }
        Ok(Self { parts })
    }

    /// What it sorts by, each with whether it descends.
    pub fn keys(&self) -> impl Iterator<Item = (&'a SortBy, bool)> {
        self.parts.iter().map(|part| (part.by, part.descending))
    }

    pub fn is_by_key_alone(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn leading(&self) -> Option<Leading<'a>> {
        use SearchType::{Date, Number, Quantity, String};
        match self.parts.first()? {
            Part { by: SortBy::Id, descending, .. } => {
                Some(Leading { sources: &[], descending: *descending })
            }
            Part { by: SortBy::Values(parameter), descending, .. }
                if matches!(parameter.search_type(), Date | Number | Quantity | String) =>
            {
                Some(Leading { sources: &parameter.sources, descending: *descending })
            }
            _ => None,
        }
    }

    pub fn write_key(&self, resource: Packed, out: &mut Vec<u8>) {
        for part in &self.parts {
            match part.value(part.by, resource, resource) {
                Some(value) => {
                    write_start(&value, part.descending, out);
                    out.extend(if part.descending { [0xFF; 2] } else { [0; 2] });
                }
                None => out.push(MISSING),
            }
        }
        out.extend(resource.resource_type.0.to_be_bytes());
        out.extend((resource.key() ^ i64::MIN).to_be_bytes());
    }
}

/// The start of every sort key whose first value starts with `value`.
pub fn write_start(value: &[u8], descending: bool, out: &mut Vec<u8>) {
    let mask = if descending { 0xFF } else { 0 };
    out.push(HAS_VALUE);
    for byte in value {
        out.push(byte ^ mask);
        if *byte == 0 {
            out.push(0xFF ^ mask);
        }
    }
}

/// The first value of a sort key, unless it has none.
pub fn leading_value(key: &[u8], descending: bool) -> Option<Vec<u8>> {
    let mask = if descending { 0xFF } else { 0 };
    let mut bytes = key.strip_prefix(&[HAS_VALUE])?.iter().map(|byte| byte ^ mask);
    let mut value = Vec::new();
    loop {
        match bytes.next()? {
            0 if bytes.next()? == 0 => return Some(value),
            byte => value.push(byte),
        }
    }
}

/// The type and key that end a sort key.
pub fn unique_part(key: &[u8]) -> Option<(TypeCode, Key)> {
    let [high, low, key @ ..] = *key.last_chunk::<UNIQUE_BYTES>()?;
    Some((TypeCode(u16::from_be_bytes([high, low])), i64::from_be_bytes(key) ^ i64::MIN))
}

/// A match on its way to the result: its sort key, then what is needed to read its document.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub sort_key: &'a [u8],
    pub resource_type: TypeCode,
    pub key: Key,
    pub compact_id: &'a [u8],
    pub version: i32,
    pub is_past: bool,
}

impl<'a> Hit<'a> {
    /// Completes a record that holds the row's sort key. Records sort as their keys do.
    pub fn append(row: Row, record: &mut Vec<u8>) {
        let id = row.packed().compact_id;
        record.extend(id);
        record.extend(row.version.to_le_bytes());
        record.extend([u8::from(row.is_past), id.len() as u8]);
    }

    /// The record of a row that has no place in a sort.
    pub fn unsorted(row: Row) -> Vec<u8> {
        let mut record = Vec::with_capacity(40);
        Order { parts: Vec::new() }.write_key(row.packed(), &mut record);
        Self::append(row, &mut record);
        record
    }

    pub fn read(record: &'a [u8]) -> Self {
        let (rest, &[a, b, c, d, is_past, id_length]) =
            record.split_last_chunk().expect("made by Hit::append");
        let (sort_key, compact_id) = rest.split_at(rest.len() - usize::from(id_length));
        let (resource_type, key) = unique_part(sort_key).expect("made by Order::write_key");
        Self {
            sort_key,
            resource_type,
            key,
            compact_id,
            version: i32::from_le_bytes([a, b, c, d]),
            is_past: is_past != 0,
        }
    }

    pub fn id(self) -> Cow<'a, str> {
        Compact::expand(self.compact_id)
    }
}
