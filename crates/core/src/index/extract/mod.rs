//! One pass over a resource that packs the values of all its search parameters.

mod composite;
mod reference;

use std::collections::HashMap;

use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::error::quoted;
use crate::fhirpath::selection::Found;
use crate::jsonb::Json;
use crate::packed::bytes::Writer;
use crate::packed::{Slot, Tag};
use crate::params::{boundary, date, narrative, number, position, quantity, string, token, uri};
use crate::registry::{EvaluatedPlan, Registry, SlotPlan};
use crate::resource::bundle_references::{Bundles, Origin, is_bundle};
use crate::{Result, interrupt, limits};

/// Packs a resource. A malformed searchable value is an error that names its element.
pub fn extract(registry: &Registry, resource_type: TypeCode, resource: Json) -> Result<Vec<u8>> {
    extract_slots(registry, resource_type, resource, None)
}

/// As [`extract`]; with `only`, just those slots and the resource's own URL.
pub fn extract_slots(
    registry: &Registry,
    resource_type: TypeCode,
    resource: Json,
    only: Option<&[Slot]>,
) -> Result<Vec<u8>> {
    pack(registry, resource_type, resource, only, false)
}

/// For a version that is stored and cannot be mended: a malformed value counts as present, and matches nothing.
pub fn extract_leniently(registry: &Registry, resource_type: TypeCode, resource: Json) -> Result<Vec<u8>> {
    pack(registry, resource_type, resource, None, true)
}

fn pack(
    registry: &Registry,
    resource_type: TypeCode,
    resource: Json,
    only: Option<&[Slot]>,
    is_lenient: bool,
) -> Result<Vec<u8>> {
    let bundle = (registry.definitions.type_name(resource_type) == "Bundle").then_some(resource);
    let root = QueuedResource { resource_type, resource, container: 0, bundle };
    let mut extraction = Extraction {
        registry,
        out: Writer::with_capacity(512),
        queue: vec![root],
        current: 0,
        ordinals: HashMap::new(),
        bundles: Bundles::new(registry.definitions),
        is_lenient,
    };
    extraction.pack_current(only)?;
    if only.is_none() {
        reference::extract_others(registry.definitions, resource, &mut extraction.out);
    }
    if extraction.queue.len() > 1 {
        let table = extraction.out.number(Slot::EMBEDDED.0.into()).open();
        // Packing one embedded resource can add others, so the list is a queue.
        while extraction.current + 1 < extraction.queue.len() {
            interrupt::check();
            extraction.current += 1;
            let start = extraction.out.byte(Tag::RESOURCE.0).open();
            extraction.pack_current(None).map_err(|error| error.at("in an embedded resource"))?;
            extraction.out.close(start);
        }
        extraction.out.close(table);
    }
    Ok(extraction.out.into_bytes())
}

/// The resource itself, or one inside it that a searchable reference points to.
#[derive(Clone, Copy)]
struct QueuedResource<'a> {
    resource_type: TypeCode,
    resource: Json<'a>,
    /// The ordinal of the resource whose `contained` list holds this one's `#` targets.
    container: usize,
    /// The Bundle that it is, or lies in.
    bundle: Option<Json<'a>>,
}

struct Extraction<'r, 'a> {
    registry: &'r Registry,
    out: Writer,
    queue: Vec<QueuedResource<'a>>,
    current: usize,
    ordinals: HashMap<usize, usize>,
    bundles: Bundles<'a>,
    is_lenient: bool,
}

impl<'a> Extraction<'_, 'a> {
    fn definitions(&self) -> &'static Definitions {
        self.registry.definitions
    }

    fn resource(&self) -> Json<'a> {
        self.queue[self.current].resource
    }

    fn pack_current(&mut self, only: Option<&[Slot]>) -> Result<()> {
        let QueuedResource { resource_type, resource, .. } = self.queue[self.current];
        let index = self.registry.type_index(resource_type)?;
        self.out.identity(resource_type, resource.text("id").unwrap_or_default());
        for plan in index
            .slots_for(resource)
            .filter(|p| p.is_own_url || only.is_none_or(|only| only.contains(&p.slot)))
        {
            self.slot(plan.slot, |this| {
                plan.branch.walk(resource, resource, &mut |found| {
                    let start = this.out.position();
                    let outcome = match plan.search_type {
                        SearchType::Composite => composite::extract(found, plan, this),
                        search_type => this.element(search_type, found, plan),
                    };
                    this.tolerate_malformed(outcome, start)
                })
            })?;
        }
        for plan in index.evaluated.iter().filter(|plan| only.is_none_or(|only| only.contains(&plan.slot))) {
            self.slot(plan.slot, |this| {
                this.evaluate(plan).map_err(|error| error.at(quoted(plan.selection.expression().text())))
            })?;
        }
        Ok(())
    }

    fn slot(&mut self, slot: Slot, fill: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let before = self.out.position();
        let start = self.out.number(slot.0.into()).open();
        let outcome = fill(self);
        self.tolerate_malformed(outcome, self.out.position())?;
        if !self.is_lenient {
            limits::check_packed(self.out.position())?;
        }
        if self.out.position() == start {
            self.out.rewind(before);
        } else {
            self.out.close(start);
        }
        Ok(())
    }

    /// In a lenient extraction, replaces what a malformed element wrote after `start` by a mark that it is present.
    fn tolerate_malformed(&mut self, outcome: Result<()>, start: usize) -> Result<()> {
        if outcome.is_err() && self.is_lenient {
            self.out.rewind(start);
            self.out.value(Tag::PRESENT, |_| {});
            return Ok(());
        }
        outcome
    }

    fn evaluate(&mut self, plan: &EvaluatedPlan) -> Result<()> {
        for evaluated in plan.selection.evaluate(self.resource(), &plan.components)? {
            let start = self.out.position();
            let outcome = match plan.search_type {
                SearchType::Composite => composite::extract_evaluated(&evaluated, plan, self),
                search_type => evaluated
                    .found(self.definitions())
                    .map_or(Ok(()), |found| self.value(search_type, found, None)),
            };
            self.tolerate_malformed(outcome, start)?;
        }
        Ok(())
    }

    /// Packs the values of one element. An element of a type that the search type cannot use has none.
    fn element(&mut self, search_type: SearchType, found: Found<'a>, plan: &SlotPlan) -> Result<()> {
        if search_type == SearchType::Reference && found.type_name == "Resource" {
            reference::extract_resource(found.value, plan, self);
            return Ok(());
        }
        let version = plan.is_own_url.then(|| self.resource().text("version")).flatten();
        self.value(search_type, found, version).map_err(|error| error.at(plan.location_of(found)))
    }

    fn value(&mut self, search_type: SearchType, found: Found, own_version: Option<&str>) -> Result<()> {
        match search_type {
            SearchType::Token => token::extract(found, &mut self.out),
            SearchType::String => string::extract(found, &mut self.out),
            SearchType::Date => date::extract(found, &self.registry.time_zone, &mut self.out),
            SearchType::Number => number::extract(found, &mut self.out),
            SearchType::Quantity => quantity::extract(found, &mut self.out),
            SearchType::Uri => uri::extract(found, own_version, &mut self.out),
            SearchType::Reference => reference::extract(found, self),
            SearchType::Special => position::extract(found, &mut self.out),
            SearchType::Narrative => narrative::extract(found, &mut self.out),
            SearchType::Boundary => boundary::extract(found, &mut self.out),
            SearchType::Composite => Ok(()),
        }
    }

    /// The entry of a Bundle that holds this text of a reference, if there is one.
    fn origin(&mut self, text: &str) -> Option<Origin<'a>> {
        self.bundles.origin(self.queue[self.current].bundle?, text)
    }

    /// The type and ordinal of the contained resource that `#id` names; `#` alone is the container.
    fn contained(&mut self, id: &str, origin: Option<Origin<'a>>) -> Option<(TypeCode, usize)> {
        let container = match origin {
            // A custom parameter of the Bundle itself has reached into an entry.
            Some(origin) if is_bundle(self.resource()) => self.embed(origin.resource?, None)?.1,
            _ => self.queue[self.current].container,
        };
        if id.is_empty() {
            return Some((self.queue[container].resource_type, container));
        }
        interrupt::check();
        let resource = self.queue[container].resource.list("contained").find(|r| r.text("id") == Some(id))?;
        self.embed(resource, Some(container))
    }

    fn embed(&mut self, resource: Json<'a>, container: Option<usize>) -> Option<(TypeCode, usize)> {
        let type_name = resource.text("resourceType")?;
        let resource_type = self.definitions().resource_type(type_name)?;
        let next = self.queue.len();
        // The address of its type's name tells one resource of the document from every other.
        let ordinal = *self.ordinals.entry(type_name.as_ptr().addr()).or_insert(next);
        if ordinal == next {
            let bundle = is_bundle(resource).then_some(resource).or(self.queue[self.current].bundle);
            let container = container.unwrap_or(next);
            self.queue.push(QueuedResource { resource_type, resource, container, bundle });
        }
        Some((resource_type, ordinal))
    }
}
