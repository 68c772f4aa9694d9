//! What the FHIR specification defines: types, elements, search parameters and compartments.
//!
//! `tools/generate_definitions.py` makes the embedded data. A process reads a version's small index when
//! it first meets that version, and inflates each type when it first needs it.
//!
//! No other code asks which version it serves. It asks what the version has: a type, an element, a modifier.

mod element;
mod parameter;
mod stored;

use std::collections::{BTreeMap, HashMap};

use once_cell::sync::{Lazy, OnceCell};

pub use element::{Element, ElementType};
pub use parameter::{ComponentDefinition, ParameterDefinition, SearchType};
pub use stored::TypeKind;
use stored::{Content, Index};

/// A concrete resource type of one FHIR version. Stores keep it on disk: alphabetical, from 1, and then
/// those that it adopts from a later version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct TypeCode(pub u16);

macro_rules! embedded {
    ($stem:literal) => {
        Lazy::new(|| {
            Definitions::load(
                include_str!(concat!("../../definitions/", $stem, ".index.json")),
                include_bytes!(concat!("../../definitions/", $stem, ".ndjson.gz")),
            )
        })
    };
}

/// In the order of [`Definitions::VERSIONS`].
static RELEASES: [Lazy<Definitions>; 3] = [embedded!("r4"), embedded!("r4b"), embedded!("r5")];

pub struct Definitions {
    version: &'static str,
    number: &'static str,
    /// The concrete resource types first, in the order of their codes.
    types: Vec<Type>,
    resource_count: u16,
    positions: HashMap<&'static str, u16>,
    compartments: Vec<&'static str>,
    modifiers: BTreeMap<&'static str, Vec<&'static str>>,
    membership: bool,
    errata: BTreeMap<&'static str, Vec<String>>,
}

struct Type {
    name: &'static str,
    kind: TypeKind,
    is_adopted: bool,
    base: Option<&'static str>,
    gzip_member: &'static [u8],
    content: OnceCell<Content>,
}

impl Definitions {
    /// The versions that `get` knows.
    pub const VERSIONS: &[&str] = &["R4", "R4B", "R5"];

    pub fn get(version: &str) -> Option<&'static Definitions> {
        Self::VERSIONS.iter().position(|known| *known == version).map(|position| &*RELEASES[position])
    }

    pub fn r4() -> &'static Definitions {
        &RELEASES[0]
    }

    fn load(index: &'static str, mut members: &'static [u8]) -> Self {
        let Index { version, number, compartments, modifiers, membership, errata, types: entries } =
            Index::parse(index);
        let mut types = Vec::with_capacity(entries.len());
        for entry in entries {
            let gzip_member;
            (gzip_member, members) = members.split_at(entry.size);
            let (name, kind, base) = (entry.name, entry.kind, entry.base);
            types.push(Type {
                name,
                kind,
                is_adopted: entry.adopted,
                base,
                gzip_member,
                content: OnceCell::new(),
            });
        }
        types.sort_by_key(|entry| (entry.kind != TypeKind::Resource, entry.is_adopted, entry.name));
        let resource_count = types.partition_point(|entry| entry.kind == TypeKind::Resource) as u16;
        let positions = types.iter().map(|entry| entry.name).zip(0..).collect();
        Self {
            version,
            number,
            types,
            resource_count,
            positions,
            compartments,
            modifiers,
            membership,
            errata,
        }
    }

    pub fn version(&self) -> &'static str {
        self.version
    }

    /// As `fhirVersion` has it: `4.0.1`.
    pub fn release(&self) -> &'static str {
        self.number
    }

    /// The modifiers that this version gives a search type beyond those of R4.
    pub fn added_modifiers(&self, search_type: SearchType) -> &[&'static str] {
        self.modifiers.get(search_type.name()).map_or(&[], Vec::as_slice)
    }

    /// Whether this version's own Subscription resource names a topic, as R5's does.
    pub fn has_topic_subscriptions(&'static self) -> bool {
        self.has_element("Subscription", "topic")
    }

    /// Whether it has the parameter `_in`.
    pub fn searches_membership(&self) -> bool {
        self.membership
    }

    /// Of a parameter that we correct, as it was published: its code, its expression and its components'.
    pub fn as_published(&self, url: &str) -> Option<&[String]> {
        self.errata.get(url).map(Vec::as_slice)
    }

    pub fn has_element(&'static self, type_or_path: &str, name: &str) -> bool {
        self.elements(type_or_path).is_some_and(|elements| elements.iter().any(|known| known.name == name))
    }

    /// The concrete types below an abstract one, such as `DomainResource`. None for any other name.
    pub fn resource_types_below(&'static self, name: &str) -> Option<Vec<TypeCode>> {
        (self.kind(name) == Some(TypeKind::Abstract) && self.is_a(name, "Resource"))
            .then(|| self.resource_types().filter(|code| self.is_a(self.type_name(*code), name)).collect())
    }

    /// The code of a concrete resource type.
    pub fn resource_type(&self, name: &str) -> Option<TypeCode> {
        let position = *self.positions.get(name)?;
        (position < self.resource_count).then_some(TypeCode(position + 1))
    }

    /// Panics on a code that this version did not give out, as all that take a code do.
    pub fn type_name(&'static self, code: TypeCode) -> &'static str {
        self.resource(code).name
    }

    pub fn resource_types(&self) -> impl Iterator<Item = TypeCode> + use<> {
        (1..=self.resource_count).map(TypeCode)
    }

    /// The parameters common to all types, then the type's own, each sorted by code.
    pub fn parameters(&'static self, code: TypeCode) -> &'static [ParameterDefinition] {
        &self.content(self.resource(code)).parameters
    }

    /// The parameters that every type has and that have an expression.
    pub fn common_parameters(&'static self) -> &'static [ParameterDefinition] {
        self.named("Resource").map_or(&[], |resource| &self.content(resource).parameters)
    }

    /// Whether the type comes from a later version.
    pub fn is_adopted(&self, code: TypeCode) -> bool {
        self.resource(code).is_adopted
    }

    pub fn is_compartment(&self, owner: TypeCode) -> bool {
        self.compartments.contains(&self.resource(owner).name)
    }

    /// The codes of the parameters that put a `member` into the compartment of an `owner`.
    pub fn compartment_parameters(&'static self, owner: TypeCode, member: TypeCode) -> &'static [String] {
        let compartments = &self.content(self.resource(member)).compartments;
        compartments.get(self.type_name(owner)).map_or(&[], Vec::as_slice)
    }

    /// The children of a type (`HumanName`) or a backbone element (`Patient.contact`), with those it
    /// inherits. A primitive has `id` and `extension`, which JSON keeps under `_name`.
    pub fn elements(&'static self, type_or_path: &str) -> Option<&'static [Element]> {
        let type_name = type_or_path.split('.').next()?;
        self.content(self.named(type_name)?).elements.get(type_or_path).map(Vec::as_slice)
    }

    /// Every type: resources, data types and the abstract ones.
    pub fn all_type_names(&self) -> impl Iterator<Item = &'static str> {
        self.types.iter().map(|entry| entry.name)
    }

    /// Every type and every backbone element. It inflates all the definitions.
    pub fn all_owners(&'static self) -> impl Iterator<Item = &'static str> {
        self.types.iter().flat_map(|entry| self.content(entry).elements.keys()).map(String::as_str)
    }

    /// None for an unknown name, and for the path of a backbone element.
    pub fn kind(&self, type_name: &str) -> Option<TypeKind> {
        self.named(type_name).map(|entry| entry.kind)
    }

    /// The type that this type or backbone element specializes.
    pub fn base_type(&self, type_or_path: &str) -> Option<&'static str> {
        match type_or_path.split_once('.') {
            Some((owner, _)) => {
                self.resource_type(owner).map_or(Some("Element"), |_| Some("BackboneElement"))
            }
            None => self.named(type_or_path)?.base,
        }
    }

    /// Whether the type is `ancestor` or derives from it: an Age is a Quantity, and a code a string.
    pub fn is_a(&self, type_or_path: &str, ancestor: &str) -> bool {
        std::iter::successors(Some(type_or_path), |name| self.base_type(name)).any(|name| name == ancestor)
    }

    fn named(&self, name: &str) -> Option<&Type> {
        self.positions.get(name).map(|&position| &self.types[usize::from(position)])
    }

    fn resource(&self, code: TypeCode) -> &Type {
        &self.types[..usize::from(self.resource_count)][usize::from(code.0) - 1]
    }

    fn content(&'static self, entry: &'static Type) -> &'static Content {
        entry.content.get_or_init(|| {
            let inherited = if entry.kind == TypeKind::Resource { self.common_parameters() } else { &[] };
            Content::inflate(self, entry.gzip_member, inherited)
        })
    }
}

impl std::fmt::Debug for Definitions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Definitions({})", self.version)
    }
}
