//! The type of an item, and the types that an expression can yield.

use crate::definitions::{Definitions, Element, ElementType, TypeKind};

/// Which of FHIRPath's own types the values of a type convert to, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Class {
    Boolean,
    Integer,
    Long,
    Decimal,
    String,
    Date,
    DateTime,
    Time,
    Quantity,
    Resource,
    Complex,
    /// JSON that the definitions say nothing about.
    Untyped,
}

#[derive(Clone, Copy, Debug)]
pub struct Type {
    /// `CodeableConcept`, `code`, or the path of a backbone element. A computed value has the name of the
    /// FHIR type whose JSON it takes, and untyped JSON has an empty one.
    pub name: &'static str,
    pub class: Class,
    /// Whether it is one of FHIRPath's own types, which literals and computed values have.
    pub is_system: bool,
    /// The element that holds the item.
    pub element: Option<&'static Element>,
}

const SYSTEM_TYPES: [(&str, Type); 9] = [
    ("Boolean", Type::BOOLEAN),
    ("Integer", Type::INTEGER),
    ("Long", Type::LONG),
    ("Decimal", Type::DECIMAL),
    ("String", Type::STRING),
    ("Date", Type::DATE),
    ("DateTime", Type::DATE_TIME),
    ("Time", Type::TIME),
    ("Quantity", Type::QUANTITY),
];

impl Type {
    pub const BOOLEAN: Self = Self::system("boolean", Class::Boolean);
    pub const INTEGER: Self = Self::system("integer", Class::Integer);
    pub const LONG: Self = Self::system("integer", Class::Long);
    pub const DECIMAL: Self = Self::system("decimal", Class::Decimal);
    pub const STRING: Self = Self::system("string", Class::String);
    pub const DATE: Self = Self::system("date", Class::Date);
    pub const DATE_TIME: Self = Self::system("dateTime", Class::DateTime);
    pub const TIME: Self = Self::system("time", Class::Time);
    pub const QUANTITY: Self = Self::system("Quantity", Class::Quantity);
    pub const RESOURCE: Self =
        Self { name: "Resource", class: Class::Resource, is_system: false, element: None };
    pub const UNTYPED: Self = Self { name: "", class: Class::Untyped, is_system: false, element: None };

    const fn system(name: &'static str, class: Class) -> Self {
        Self { name, class, is_system: true, element: None }
    }

    /// A type of FHIR, by its name or the path of a backbone element.
    pub fn named(definitions: &Definitions, name: &'static str) -> Self {
        let class = if definitions.is_a(name, "Resource") { Class::Resource } else { class_of(name) };
        Self { name, class, is_system: false, element: None }
    }

    /// None unless the name is that of a concrete resource type.
    pub fn of_resource(definitions: &'static Definitions, name: &str) -> Option<Self> {
        let name = definitions.type_name(definitions.resource_type(name)?);
        Some(Self { name, class: Class::Resource, is_system: false, element: None })
    }

    pub fn in_element(element: &'static Element, held: &'static ElementType) -> Self {
        Self { name: &held.name, class: class_of(&held.name), is_system: false, element: Some(element) }
    }

    pub fn is_primitive(self) -> bool {
        self.class < Class::Quantity
    }

    /// Whether an item of it has a more exact type, which only the document tells.
    pub(super) fn is_abstract(self, definitions: &Definitions) -> bool {
        definitions.kind(self.name) == Some(TypeKind::Abstract)
    }

    pub(super) fn system_name(self) -> Option<&'static str> {
        SYSTEM_TYPES.iter().find(|(_, system)| system.class == self.class).map(|(name, _)| *name)
    }

    /// What tells one type from another, for sets of them.
    fn identity(self) -> (&'static str, Class, bool, Option<*const Element>) {
        (self.name, self.class, self.is_system, self.element.map(std::ptr::from_ref))
    }
}

fn class_of(name: &str) -> Class {
    match name {
        "boolean" => Class::Boolean,
        "integer" | "positiveInt" | "unsignedInt" => Class::Integer,
        "integer64" => Class::Long,
        "decimal" => Class::Decimal,
        "date" => Class::Date,
        "dateTime" | "instant" => Class::DateTime,
        "time" => Class::Time,
        "Quantity" | "Age" | "Count" | "Distance" | "Duration" | "MoneyQuantity" | "SimpleQuantity" => {
            Class::Quantity
        }
        "Resource" => Class::Resource,
        _ if name.starts_with(|first: char| first.is_ascii_lowercase()) => Class::String,
        _ => Class::Complex,
    }
}

#[derive(Clone, Debug)]
pub enum Types {
    /// Empty for an expression that never yields anything.
    Known(Vec<Type>),
    /// As after `descendants()`. Every name passes the checker, and is looked up in each item's own type.
    Unknown,
}

impl Types {
    pub const NOTHING: Self = Self::Known(Vec::new());

    pub fn of(only: Type) -> Self {
        Self::Known(vec![only])
    }

    pub fn known(&self) -> Option<&[Type]> {
        if let Self::Known(types) = self { Some(types) } else { None }
    }

    pub fn is_nothing(&self) -> bool {
        self.known().is_some_and(<[_]>::is_empty)
    }

    pub fn any_of<'t>(all: impl IntoIterator<Item = &'t Self>) -> Self {
        let known: Option<Vec<_>> = all.into_iter().map(Self::known).collect();
        known.map_or(Self::Unknown, |known| known.concat().into_iter().collect())
    }

    pub fn or(&self, other: &Self) -> Self {
        Self::any_of([self, other])
    }

    /// Each once, in order. None are listed for unknown types.
    pub fn names(&self) -> Vec<&'static str> {
        let mut seen = std::collections::HashSet::new();
        self.known()
            .unwrap_or_default()
            .iter()
            .map(|known| known.name)
            .filter(|name| seen.insert(*name))
            .collect()
    }

    /// What to call items of these types in a message.
    pub fn label(&self) -> String {
        match self.known() {
            Some([Type { element: Some(element), .. }, _, ..]) => element.path.clone(),
            _ => self.names().join(" or "),
        }
    }
}

impl FromIterator<Type> for Types {
    fn from_iter<I: IntoIterator<Item = Type>>(types: I) -> Self {
        let mut seen = std::collections::HashSet::new();
        let types = types.into_iter().inspect(|_| crate::interrupt::check());
        Self::Known(types.filter(|known| seen.insert(known.identity())).collect())
    }
}

/// The type after `is`, `as` or in `ofType()`. Without a namespace, `Quantity` is both FHIR's and FHIRPath's.
#[derive(Clone, Copy, Debug)]
pub(super) struct TypeTest {
    pub fhir: Option<&'static str>,
    pub system: Option<Class>,
}

impl TypeTest {
    pub fn parse(definitions: &Definitions, written: &str) -> Option<Self> {
        let (namespace, name) = written.split_once('.').unwrap_or(("", written));
        let fhir = definitions.all_type_names().find(|known| *known == name);
        let system = SYSTEM_TYPES.iter().find(|(known, _)| *known == name).map(|(_, system)| system.class);
        (fhir.is_some() || system.is_some()).then_some(())?;
        match namespace {
            "" => Some(Self { fhir, system }),
            "FHIR" => Some(Self { fhir, system: None }),
            "System" => Some(Self { fhir: None, system }),
            _ => None,
        }
    }

    /// `is`: a code is a string, and no element has a system type.
    pub fn includes(self, definitions: &Definitions, actual: Type) -> bool {
        match actual.is_system {
            true => self.system == Some(actual.class),
            false => self.fhir.is_some_and(|wanted| definitions.is_a(actual.name, wanted)),
        }
    }

    /// `as` and `ofType()` take an Age for a Quantity, but no code for a string. A system type takes the
    /// elements that convert to it, and a type of FHIR the computed values that are written as one.
    pub fn keeps(self, definitions: &Definitions, actual: Type) -> bool {
        let is_kept = |wanted: &str| {
            actual.name == wanted
                || (!wanted.starts_with(char::is_lowercase) && definitions.is_a(actual.name, wanted))
        };
        self.system == Some(actual.class) || self.fhir.is_some_and(is_kept)
    }
}
