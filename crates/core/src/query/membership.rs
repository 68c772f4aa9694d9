//! The members of a List, a Group or a CareTeam, for `_list` and `_in`.

use crate::Result;
use crate::definitions::{Definitions, TypeCode};
use crate::jsonb::Json;
use crate::params::date::Interval;
use crate::params::syntax;
use crate::registry::Registry;
use crate::resource::{Literal, check_id, is_id, known_type};

/// Where a type keeps its members.
struct Layout {
    type_name: &'static str,
    list: &'static str,
    member: &'static str,
    /// A flag that ends the membership.
    gone: Option<&'static str>,
    period: Option<&'static str>,
}

static LAYOUTS: [Layout; 3] = [
    Layout { type_name: "List", list: "entry", member: "item", gone: Some("deleted"), period: None },
    Layout {
        type_name: "Group",
        list: "member",
        member: "entity",
        gone: Some("inactive"),
        period: Some("period"),
    },
    Layout {
        type_name: "CareTeam",
        list: "participant",
        member: "member",
        gone: None,
        period: Some("coveragePeriod"),
    },
];

/// A List, Group or CareTeam that a query names.
#[derive(Clone)]
pub struct MemberList {
    pub resource_type: TypeCode,
    pub id: String,
    layout: &'static Layout,
}

impl MemberList {
    pub fn new(definitions: &'static Definitions, type_name: &str, id: &str) -> Result<Self> {
        let layout = LAYOUTS.iter().find(|layout| layout.type_name == type_name);
        let layout = layout.ok_or_else(|| syntax::malformed(type_name, "List, Group or CareTeam"))?;
        Ok(Self { resource_type: known_type(definitions, type_name)?, id: check_id(id)?.to_owned(), layout })
    }

    /// A bare id names one of each type.
    pub fn named(definitions: &'static Definitions, reference: &str, base_url: &str) -> Result<Vec<Self>> {
        if is_id(reference) {
            return LAYOUTS
                .iter()
                .map(|layout| Self::new(definitions, layout.type_name, reference))
                .collect();
        }
        match Literal::local(definitions, reference, base_url)? {
            Literal { type_code, id, version: None, .. } => {
                Ok(vec![Self::new(definitions, definitions.type_name(type_code), id)?])
            }
            _ => Err(syntax::malformed(reference, "a reference without a version")),
        }
    }

    /// The resources that are members now, by the clock.
    pub fn members<'a>(
        &self,
        resource: Json<'a>,
        registry: &'a Registry,
    ) -> impl Iterator<Item = Literal<'a>> + use<'a> {
        let (layout, now) = (self.layout, jiff::Timestamp::now().as_nanosecond());
        let is_member = move |entry: &Json| {
            let bound =
                |key| Interval::parse(entry.get(layout.period?)?.text(key)?, &registry.time_zone).ok();
            layout.gone.and_then(|key| entry.get(key)?.as_bool()) != Some(true)
                && bound("start").is_none_or(|start| start.first <= now)
                && bound("end").is_none_or(|end| now <= end.last)
        };
        let entries = resource.list(layout.list).filter(is_member);
        entries.filter_map(|entry| {
            Literal::parse(registry.definitions, entry.get(layout.member)?.text("reference")?)
        })
    }
}
