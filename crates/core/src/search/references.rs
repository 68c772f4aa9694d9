//! The two ends of references: the targets of some resources, and the resources that refer to some targets.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::check_step_size;
use crate::Result;
use crate::definitions::{SearchType, TypeCode};
use crate::packed::hash::Key;
use crate::packed::{Packed, Slot, ValueSource};
use crate::params::reference::{Form, FoundResources, OwnBase};
use crate::params::uri::Uri;
use crate::predicate::{Predicate, Resources, references_of, with_url};
use crate::registry::{Parameter, Registry};
use crate::wire_format::shared;

/// Says which references to follow: those of one parameter.
#[derive(Clone, Serialize, Deserialize)]
pub struct OutgoingReferences {
    #[serde(with = "shared")]
    pub(super) sources: Arc<[ValueSource]>,
    pub(super) holds_canonicals: bool,
    pub(super) own_base: OwnBase,
}

impl OutgoingReferences {
    pub fn new(parameter: &Parameter, own_base: OwnBase) -> Self {
        Self { sources: parameter.sources.clone(), holds_canonicals: parameter.holds_canonicals(), own_base }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Target<'a> {
    Stored(TypeCode, Key),
    Canonical { url: &'a [u8], version: &'a [u8] },
}

/// The resources and canonical URLs that some references point to.
#[derive(Default)]
pub struct ReferenceTargets {
    keys: BTreeMap<TypeCode, HashSet<Key>>,
    /// URL and version.
    canonicals: HashSet<(Vec<u8>, Vec<u8>)>,
    size: usize,
}

impl ReferenceTargets {
    pub fn by_scanning(
        data: &(impl Resources + ?Sized),
        code: TypeCode,
        within: &Predicate,
        outlet: &OutgoingReferences,
    ) -> Result<Self> {
        let mut named = Self::default();
        data.scan(code, within, &mut |row| named.note(outlet, row.packed()))?;
        Ok(named)
    }

    pub fn note(&mut self, outlet: &OutgoingReferences, resource: Packed) -> Result<()> {
        for reference in references_of(&outlet.sources, resource) {
            if let Some((target, key)) = reference.local_target(outlet.own_base) {
                self.add(target, key);
            } else if let Form::Url { version, url } = reference.form
                && outlet.holds_canonicals
            {
                self.add_canonical(url, version);
            }
        }
        check_step_size(self.size)
    }

    pub fn targets(&self) -> impl Iterator<Item = Target<'_>> {
        let stored =
            self.keys.iter().flat_map(|(code, keys)| keys.iter().map(|key| Target::Stored(*code, *key)));
        stored.chain(self.canonicals.iter().map(|(url, version)| Target::Canonical { url, version }))
    }

    pub fn add_target(&mut self, target: Target) -> Result<()> {
        match target {
            Target::Stored(code, key) => self.add(code, key),
            Target::Canonical { url, version } => self.add_canonical(url, version),
        }
        check_step_size(self.size)
    }

    pub fn add(&mut self, target: TypeCode, key: Key) {
        self.size += usize::from(self.keys.entry(target).or_default().insert(key));
    }

    pub fn add_canonical(&mut self, url: &[u8], version: &[u8]) {
        self.size += usize::from(self.canonicals.insert((url.to_vec(), version.to_vec())));
    }

    /// Accepts the named resources of one type.
    pub fn predicate(&self, target: TypeCode, registry: &Registry) -> Result<Predicate> {
        let by_key = Predicate::keys(self.keys.get(&target).into_iter().flatten().copied());
        if self.canonicals.is_empty() {
            return Ok(by_key);
        }
        let Some(slot) = registry.type_index(target)?.own_url_slot() else { return Ok(by_key) };
        Ok(Predicate::any(vec![by_key, with_url(slot, self.canonicals.iter().cloned().collect())]))
    }
}

/// The slot of a type's canonical URL, for a parameter that could name the type by it.
pub fn url_slot(holds_canonicals: bool, target: TypeCode, registry: &Registry) -> Result<Option<Slot>> {
    Ok(if holds_canonicals { registry.type_index(target)?.own_url_slot() } else { None })
}

impl FoundResources {
    pub fn add(&mut self, resource: Packed, url_slot: Option<Slot>) -> Result<()> {
        self.resources.insert((resource.resource_type, resource.key()));
        for uri in url_slot.into_iter().flat_map(|slot| resource.values(slot)).filter_map(Uri::of) {
            self.add_canonical(uri);
        }
        check_step_size(self.resources.len())
    }

    /// Accepts the resources that point to one of these through a parameter.
    pub fn pointed_to_by(self: &Arc<Self>, sources: &Arc<[ValueSource]>) -> Predicate {
        if self.resources.is_empty() {
            return Predicate::NEVER;
        }
        Predicate::Values { search_type: SearchType::Reference, sources: sources.clone(), test: self.clone() }
    }
}
