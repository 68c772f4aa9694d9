//! References that can lead neither to a resource of this store nor to another server.

use super::Literal;
use crate::definitions::{Definitions, ElementType};
use crate::interrupt;
use crate::jsonb::{Json, Kind};

/// The first such reference in a resource whose depth has been checked. References inside a Bundle are not checked.
pub fn first<'a>(definitions: &'static Definitions, resource: Json<'a>, base_url: &str) -> Option<&'a str> {
    let walk = Walk {
        definitions,
        base_url: base_url.trim_end_matches('/'),
        container: resource,
        is_contained: false,
    };
    walk.value(resource, None)
}

#[derive(Clone, Copy)]
struct Walk<'b, 'a> {
    definitions: &'static Definitions,
    base_url: &'b str,
    /// The resource in whose `contained` list a `#id` is looked up.
    container: Json<'a>,
    is_contained: bool,
}

impl<'a> Walk<'_, 'a> {
    /// `type_name` is `None` below an element that FHIR does not define.
    fn value(self, value: Json<'a>, type_name: Option<&str>) -> Option<&'a str> {
        interrupt::check();
        if value.kind() == Kind::Array {
            return value.elements().find_map(|element| self.value(element, type_name));
        }
        let resource_type = value.text("resourceType");
        if value.kind() != Kind::Object || resource_type == Some("Bundle") {
            return None;
        }
        let is_own_container = resource_type.is_some() && !self.is_contained;
        let walk = if is_own_container { Self { container: value, ..self } } else { self };
        let type_name = resource_type.or(type_name);
        // `Expression.reference` and a few others of that name are URIs.
        let is_reference = || type_name == Some("Reference") || self.member(type_name, "reference").is_none();
        if let Some(text) =
            value.text("reference").filter(|text| !walk.leads_somewhere(text) && is_reference())
        {
            return Some(text);
        }
        value.entries().filter(|(_, member)| !member.is_empty()).find_map(|(key, member)| {
            let walk = Self { is_contained: walk.is_contained || key == "contained", ..walk };
            let member_type = match key.starts_with('_') {
                true => Some("Element"),
                false => self.member(type_name, key).map(|known| known.name.as_str()),
            };
            walk.value(member, member_type)
        })
    }

    fn member(self, type_name: Option<&str>, key: &str) -> Option<&'static ElementType> {
        let mut types = self.definitions.elements(type_name?)?.iter().flat_map(|element| &element.types);
        types.find(|known| known.json_key == key)
    }

    fn leads_somewhere(self, text: &str) -> bool {
        if let Some(id) = text.strip_prefix('#') {
            let is_listed =
                || self.container.list("contained").any(|resource| resource.text("id") == Some(id));
            return if id.is_empty() { self.is_contained } else { is_listed() };
        }
        let is_here = !self.base_url.is_empty()
            && text.strip_prefix(self.base_url).is_some_and(|rest| rest.starts_with(['/', '?']));
        let is_scheme =
            |name: &str| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let is_absolute =
            text.split_once("://").is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty());
        Literal::parse(self.definitions, text).is_some() || is_absolute && !is_here
    }
}
