//! What a reference inside an entry of a stored Bundle means, by the rules of FHIR's Bundle page.
//!
//! A relative reference is read against the `fullUrl` of its entry. Under
//! `https://far.example/Composition/1`, `Patient/7` means `https://far.example/Patient/7`: the entry with that
//! `fullUrl` or else a resource of that server, and never this store's `Patient/7`.

use std::cell::OnceCell;
use std::collections::HashMap;

use crate::definitions::{Definitions, TypeCode};
use crate::interrupt;
use crate::jsonb::Json;
use crate::resource::{Literal, each_reference, instant_of};

/// What the relative references of an entry are relative to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base<'a> {
    /// The start of a RESTful `fullUrl`.
    Url(&'a str),
    /// The `fullUrl` is relative itself, or the entry is a request to this store.
    Store,
    /// The `fullUrl` is a URN or is missing, so nothing outside the Bundle can be meant.
    Unknown,
}

#[derive(Clone, Copy)]
struct Entry<'a> {
    resource: Json<'a>,
    full_url: Option<&'a str>,
    base: Base<'a>,
}

/// The entry in which a reference stands.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    bundle: Json<'a>,
    base: Base<'a>,
    /// `None` if the reference is a copy that several entries could have given.
    pub resource: Option<Json<'a>>,
}

/// What a reference leads to.
pub struct Resolution<'a, 't> {
    /// The resource of the entry that it names.
    pub entry: Option<Json<'a>>,
    /// Its full name. A relative reference has none if the base of its entry is unknown.
    pub literal: Option<Literal<'t>>,
}

/// The Bundles in one document, by address. Each is read when a reference first needs it.
pub struct Bundles<'a> {
    definitions: &'static Definitions,
    read: HashMap<usize, Entries<'a>>,
}

impl<'a> Bundles<'a> {
    pub fn new(definitions: &'static Definitions) -> Self {
        Self { definitions, read: HashMap::new() }
    }

    fn entries(&mut self, bundle: Json<'a>) -> &Entries<'a> {
        self.read.entry(bundle.addresses().start).or_insert_with(|| Entries::of(self.definitions, bundle))
    }

    /// The innermost entry that holds the text of a reference; `None` for one of the Bundle's own elements.
    pub fn origin(&mut self, mut bundle: Json<'a>, text: &str) -> Option<Origin<'a>> {
        let address = text.as_ptr().addr();
        if !bundle.addresses().contains(&address) {
            return self.entries(bundle).origin_of_copy(bundle, text);
        }
        let mut origin = None;
        while let Some(Entry { resource, base, .. }) = self.entries(bundle).holding(address) {
            origin = Some(Origin { bundle, base, resource: Some(resource) });
            if !is_bundle(resource) {
                break;
            }
            bundle = resource;
        }
        origin
    }

    /// The resource of the entry that a text names, wherever in the Bundle the text stands.
    pub fn entry_named(&mut self, bundle: Json<'a>, text: &str) -> Option<Json<'a>> {
        let origin =
            self.origin(bundle, text).unwrap_or(Origin { bundle, base: Base::Unknown, resource: None });
        self.resolve(origin, text).entry
    }

    pub fn resolve<'t>(&mut self, origin: Origin<'a>, text: &'t str) -> Resolution<'a, 't>
    where
        'a: 't,
    {
        let definitions = self.definitions;
        let entries = self.entries(origin.bundle);
        let Some(written) = Literal::parse(definitions, text) else {
            return Resolution { entry: entries.find(Name::Other(text), None), literal: None };
        };
        let literal = match origin.base {
            _ if !written.base.is_empty() => Some(written),
            Base::Url(base) => Some(Literal { base, ..written }),
            Base::Store => Some(written),
            Base::Unknown => None,
        };
        let by_url = entries.find(Name::of(literal.unwrap_or(written)), written.version);
        // FHIR gives it no meaning, but many documents have URNs as their `fullUrl`s and refer by type and id.
        let by_id = || {
            let name = (*entries.by_id.get(&(written.type_code, written.id))?)?;
            entries.find(name, written.version).filter(|_| literal.is_none_or(|full| full.base.is_empty()))
        };
        Resolution { entry: by_url.or_else(by_id), literal }
    }
}

pub fn is_bundle(resource: Json) -> bool {
    resource.text("resourceType") == Some("Bundle")
}

/// A `fullUrl`, without any version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name<'a> {
    /// Base, type and id.
    Restful(&'a str, TypeCode, &'a str),
    Other(&'a str),
    /// Stands in for a missing `fullUrl`.
    Id(TypeCode, &'a str),
}

impl<'a> Name<'a> {
    fn of(literal: Literal<'a>) -> Self {
        Self::Restful(literal.base, literal.type_code, literal.id)
    }
}

struct Entries<'a> {
    /// In the order of their addresses.
    all: Vec<Entry<'a>>,
    /// Several entries can be versions of one resource. This has the one that was updated last.
    latest: HashMap<Name<'a>, Json<'a>>,
    /// By `meta.versionId`.
    by_version: HashMap<(Name<'a>, Option<&'a str>), Json<'a>>,
    /// `None` where resources of different names share a type and an id.
    by_id: HashMap<(TypeCode, &'a str), Option<Name<'a>>>,
    /// The entries that hold each reference, as positions in `all`.
    holders: OnceCell<HashMap<&'a str, Holders>>,
}

#[derive(Clone, Copy)]
struct Holders {
    first: usize,
    are_several: bool,
    share_base: bool,
}

impl<'a> Entries<'a> {
    fn of(definitions: &Definitions, bundle: Json<'a>) -> Self {
        let holds_requests = matches!(bundle.text("type"), Some("transaction" | "batch"));
        let mut entries = Self {
            all: Vec::new(),
            latest: HashMap::new(),
            by_version: HashMap::new(),
            by_id: HashMap::new(),
            holders: OnceCell::new(),
        };
        for entry in bundle.list("entry") {
            interrupt::check();
            let Some(resource) = entry.get("resource") else { continue };
            let full_url = entry.text("fullUrl");
            let base = match full_url.and_then(|url| Literal::parse(definitions, url)) {
                Some(Literal { base: "", .. }) => Base::Store,
                Some(Literal { base, .. }) => Base::Url(base),
                None if holds_requests => Base::Store,
                None => Base::Unknown,
            };
            entries.add(definitions, Entry { resource, full_url, base });
        }
        entries
    }

    fn add(&mut self, definitions: &Definitions, entry: Entry<'a>) {
        self.all.push(entry);
        let resource = entry.resource;
        let type_code = resource.text("resourceType").and_then(|name| definitions.resource_type(name));
        let own_id = type_code.zip(resource.text("id"));
        let name = match (entry.full_url, own_id) {
            (Some(url), _) => Literal::parse(definitions, url).map_or(Name::Other(url), Name::of),
            (None, Some((type_code, id))) => Name::Id(type_code, id),
            (None, None) => return,
        };
        let recency = |resource: Json| {
            (instant_of(resource), version_of(resource).and_then(|text| text.parse::<u64>().ok()))
        };
        self.latest
            .entry(name)
            .and_modify(|known| *known = if recency(resource) > recency(*known) { resource } else { *known })
            .or_insert(resource);
        self.by_version.entry((name, version_of(resource))).or_insert(resource);
        if let Some(own_id) = own_id {
            self.by_id.entry(own_id).or_insert(Some(name)).take_if(|known| *known != name);
        }
    }

    /// An entry that states no version is taken to be the one that is asked for.
    fn find(&self, name: Name, version: Option<&str>) -> Option<Json<'a>> {
        let with_version = |version| self.by_version.get(&(name, version));
        match version {
            None => self.latest.get(&name),
            Some(_) => with_version(version).or_else(|| with_version(None)),
        }
        .copied()
    }

    fn holding(&self, address: usize) -> Option<Entry<'a>> {
        let at = self.all.partition_point(|entry| entry.resource.addresses().end <= address);
        self.all.get(at).filter(|entry| entry.resource.addresses().contains(&address)).copied()
    }

    /// A custom parameter's expression can return copies of elements, which only their text can place.
    fn origin_of_copy(&self, bundle: Json<'a>, text: &str) -> Option<Origin<'a>> {
        let holders = self.holders.get_or_init(|| {
            let mut holders: HashMap<&str, Holders> = HashMap::new();
            for (at, entry) in self.all.iter().enumerate() {
                interrupt::check();
                each_reference(entry.resource, &mut |text| {
                    let known = holders.entry(text).or_insert(Holders {
                        first: at,
                        are_several: false,
                        share_base: true,
                    });
                    known.are_several |= known.first != at;
                    known.share_base &= self.all[known.first].base == entry.base;
                });
            }
            holders
        });
        let is_in_signature = || {
            let signers =
                ["who", "onBehalfOf"].map(|key| bundle.get("signature")?.get(key)?.text("reference"));
            signers.contains(&Some(text))
        };
        match holders.get(text) {
            Some(&Holders { first, are_several, share_base }) => Some(Origin {
                bundle,
                base: if share_base { self.all[first].base } else { Base::Unknown },
                resource: (!are_several).then_some(self.all[first].resource),
            }),
            None if is_in_signature() => None,
            None => Some(Origin { bundle, base: Base::Unknown, resource: None }),
        }
    }
}

fn version_of(resource: Json<'_>) -> Option<&str> {
    resource.get("meta")?.text("versionId")
}
