//! Extracts references. Unlike other values, a reference can bring its target along: a contained resource or
//! an entry of a Bundle is packed inside the resource that refers to it.

use super::Extraction;
use crate::Result;
use crate::definitions::{Definitions, TypeCode};
use crate::fhirpath::selection::Found;
use crate::jsonb::Json;
use crate::packed::bytes::{Compact, Writer};
use crate::packed::{Packed, Slot};
use crate::params::reference::{
    Form, pack_embedded, pack_entry, pack_identifier, pack_literal, pack_other, pack_url,
};
use crate::registry::SlotPlan;
use crate::resource::bundle_references::{Origin, Resolution};
use crate::resource::element::{has_content, object_member, text, text_member};
use crate::resource::{self, Literal};

pub(super) fn extract(found: Found, extraction: &mut Extraction) -> Result<()> {
    match found.type_name {
        "Reference" => extract_reference(found.value, extraction)?,
        "CodeableReference" => {
            if let Some(reference) = object_member(found.value, "reference")? {
                extract_reference(reference, extraction)?;
            }
        }
        "canonical" | "uri" | "url" => {
            let Some(text) = text(found.value)? else { return Ok(()) };
            let (url, version) = text.split_once('|').unwrap_or((text, ""));
            let literal = Literal::parse(extraction.definitions(), url);
            let origin = extraction.origin(url);
            let embedded = url.strip_prefix('#').and_then(|id| extraction.contained(id, origin));
            pack_url(literal.map(|literal| literal.type_code), url, version, &mut extraction.out);
            pack_embedded(embedded, &mut extraction.out);
            match (literal.filter(|_| version.is_empty()), origin) {
                (Some(_), Some(origin)) => _ = extract_in_entry(url, origin, None, extraction),
                (Some(literal), None) => pack_literal(literal, &mut extraction.out),
                (None, _) => {}
            }
        }
        _ => {}
    }
    Ok(())
}

/// Packs a whole resource that a parameter selects, as a Bundle's first entry is.
pub(super) fn extract_resource<'a>(resource: Json<'a>, plan: &SlotPlan, extraction: &mut Extraction<'_, 'a>) {
    let type_code =
        resource.text("resourceType").and_then(|name| extraction.definitions().resource_type(name));
    let Some(type_code) = type_code.filter(|code| plan.targets.contains(code)) else { return };
    pack_embedded(extraction.embed(resource, None), &mut extraction.out);
    if let Some(id) = resource.text("id") {
        let relative = format!("{}/{id}", extraction.definitions().type_name(type_code));
        pack_url(Some(type_code), &relative, "", &mut extraction.out);
        pack_url(Some(type_code), id, "", &mut extraction.out);
    }
}

fn extract_reference(element: Json, extraction: &mut Extraction) -> Result<()> {
    let definitions = extraction.definitions();
    let start = extraction.out.position();
    let mut target =
        text_member(element, "type")?.and_then(|name| definitions.resource_type(name.rsplit('/').next()?));
    if let Some(text) = text_member(element, "reference")? {
        let literal = Literal::parse(definitions, text);
        let named =
            literal.map(|literal| literal.type_code).or_else(|| conditional_target(definitions, text));
        target = named.or(target);
        match (text.strip_prefix('#'), extraction.origin(text), literal) {
            (Some(id), origin, _) => {
                let embedded = extraction.contained(id, origin);
                target = embedded.map(|(code, _)| code).or(target);
                pack_embedded(embedded, &mut extraction.out);
            }
            (None, Some(origin), _) => target = extract_in_entry(text, origin, target, extraction),
            (None, None, Some(literal)) => pack_literal(literal, &mut extraction.out),
            (None, None, None) => pack_url(target, text, "", &mut extraction.out),
        }
    }
    if let Some(identifier) = object_member(element, "identifier")? {
        let (system, value) = (text_member(identifier, "system")?, text_member(identifier, "value")?);
        pack_identifier(target, system, value, &mut extraction.out);
    }
    if extraction.out.position() == start && has_content(element) {
        pack_other(target, &mut extraction.out);
    }
    Ok(())
}

/// Packs a reference that stands in an entry of a Bundle. Returns the type of its target, or else `declared`.
fn extract_in_entry<'a>(
    text: &str,
    origin: Origin<'a>,
    declared: Option<TypeCode>,
    extraction: &mut Extraction<'_, 'a>,
) -> Option<TypeCode> {
    let Resolution { entry, literal } = extraction.bundles.resolve(origin, text);
    let embedded = entry.and_then(|resource| extraction.embed(resource, None));
    let target = embedded.map(|(code, _)| code).or(declared);
    let (definitions, out) = (extraction.definitions(), &mut extraction.out);
    pack_embedded(embedded, out);
    match literal {
        Some(literal) if embedded.is_none() => pack_literal(literal, out),
        Some(literal) => pack_entry(literal, out),
        None => match Literal::parse(definitions, text) {
            // Its base is unknown, so it matches as it is written and leads to no stored resource.
            Some(written) => pack_entry(written, out),
            None => pack_url(target, text, "", out),
        },
    }
    target
}

/// Packs the literal references that no parameter selected. References inside a Bundle are left out, since they
/// point to its entries.
pub(super) fn extract_others(definitions: &Definitions, resource: Json, out: &mut Writer) {
    let mut texts = Vec::new();
    resource::each_reference(resource, &mut |text| texts.push(text));
    texts.sort_unstable();
    texts.dedup();
    let packed = Packed::new(out.as_bytes()).references().filter_map(|reference| match reference.form {
        Form::Literal { base: None, compact_id, .. } => Some((reference.target?, compact_id)),
        _ => None,
    });
    let mut packed: Vec<_> = packed.collect();
    packed.sort_unstable();
    let is_packed =
        |l: &Literal| l.base.is_empty() && packed.binary_search(&(l.type_code, &Compact::new(l.id))).is_ok();
    let others: Vec<_> =
        texts.iter().filter_map(|text| Literal::parse(definitions, text)).filter(|l| !is_packed(l)).collect();
    if !others.is_empty() {
        let start = out.number(Slot::OTHER_REFERENCES.0.into()).open();
        others.into_iter().for_each(|literal| pack_literal(literal, out));
        out.close(start);
    }
}

fn conditional_target(definitions: &Definitions, text: &str) -> Option<TypeCode> {
    definitions.resource_type(text.split_once('?')?.0)
}
