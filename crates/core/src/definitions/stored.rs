//! Reads the generator's output. It is part of the build, and a test reads all of it, so damage
//! here is a bug and not an error to report.

use std::collections::BTreeMap;
use std::io::Read;

use flate2::bufread::GzDecoder;
use serde::Deserialize;

use super::{
    ComponentDefinition, Definitions, Element, ElementType, ParameterDefinition, SearchType, TypeCode,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TypeKind {
    Primitive,
    Complex,
    Resource,
    /// Such as `Element`, `Resource` and `DomainResource`.
    Abstract,
}

#[derive(Deserialize)]
pub(super) struct Index<'a> {
    pub version: &'a str,
    pub number: &'a str,
    pub compartments: Vec<&'a str>,
    pub modifiers: BTreeMap<&'a str, Vec<&'a str>>,
    pub membership: bool,
    pub errata: BTreeMap<&'a str, Vec<String>>,
    pub types: Vec<IndexEntry<'a>>,
}

#[derive(Deserialize)]
pub(super) struct IndexEntry<'a> {
    pub name: &'a str,
    pub kind: TypeKind,
    pub base: Option<&'a str>,
    pub size: usize,
    /// It comes from a later release.
    #[serde(default)]
    pub adopted: bool,
}

impl<'a> Index<'a> {
    pub fn parse(text: &'a str) -> Self {
        serde_json::from_str(text).expect("the generated index is well-formed")
    }
}

/// All that is defined for one type.
pub(super) struct Content {
    /// By the name of the type, or the path of one of its backbone elements.
    pub elements: BTreeMap<String, Vec<Element>>,
    pub parameters: Vec<ParameterDefinition>,
    /// By the name of the compartment's owner.
    pub compartments: BTreeMap<String, Vec<String>>,
}

impl Content {
    pub fn inflate(defs: &Definitions, gzip_member: &[u8], inherited: &[ParameterDefinition]) -> Self {
        let mut text = String::with_capacity(gzip_member.len() * 8);
        GzDecoder::new(gzip_member).read_to_string(&mut text).expect("a generated member inflates");
        let stored: StoredType = serde_json::from_str(&text).expect("a generated member is well-formed");
        let elements = stored.elements.into_iter().map(|(parent, children)| {
            (parent.to_owned(), children.into_iter().map(|child| child.expand(defs, parent)).collect())
        });
        let own = stored.parameters.iter().map(|parameter| parameter.expand(defs));
        Self {
            elements: elements.collect(),
            parameters: inherited.iter().cloned().chain(own).collect(),
            compartments: stored.compartments,
        }
    }
}

#[derive(Deserialize)]
struct StoredType<'a> {
    #[serde(borrow)]
    elements: BTreeMap<&'a str, Vec<StoredElement<'a>>>,
    parameters: Vec<StoredParameter<'a>>,
    compartments: BTreeMap<String, Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredElement<'a> {
    name: &'a str,
    types: Vec<&'a str>,
    repeats: bool,
    required: bool,
    summary: bool,
    modifier: bool,
    system: Option<String>,
    systems: BTreeMap<String, String>,
}

impl StoredElement<'_> {
    fn expand(self, defs: &Definitions, parent: &str) -> Element {
        let is_choice = self.name.ends_with("[x]");
        let name = self.name.trim_end_matches("[x]");
        let types = self.types.iter().map(|&type_name| {
            let mut json_key = name.to_owned();
            if is_choice {
                json_key.push_str(type_name);
                json_key[name.len()..=name.len()].make_ascii_uppercase();
            }
            let is_primitive = defs.kind(type_name) == Some(TypeKind::Primitive);
            ElementType { name: type_name.to_owned(), json_key, is_primitive }
        });
        Element {
            name: name.to_owned(),
            path: [parent, ".", self.name].concat(),
            is_choice,
            repeats: self.repeats,
            required: self.required,
            summary: self.summary,
            modifier: self.modifier,
            types: types.collect(),
            system: self.system,
            systems: self.systems,
        }
    }
}

/// A parameter, or a component of one, which has no code and no URL.
#[derive(Deserialize)]
struct StoredParameter<'a> {
    #[serde(default)]
    code: &'a str,
    #[serde(default)]
    url: &'a str,
    #[serde(rename = "type")]
    search_type: SearchType,
    expression: String,
    targets: Option<Vec<&'a str>>,
    #[serde(default)]
    components: Vec<StoredParameter<'a>>,
}

impl StoredParameter<'_> {
    fn expand(&self, defs: &Definitions) -> ParameterDefinition {
        let components = self.components.iter().map(|component| ComponentDefinition {
            search_type: component.search_type,
            expression: component.expression.clone(),
            targets: component.targets(defs),
        });
        ParameterDefinition {
            code: self.code.to_owned(),
            url: self.url.to_owned(),
            search_type: self.search_type,
            expression: self.expression.clone(),
            targets: self.targets(defs),
            components: components.collect(),
        }
    }

    fn targets(&self, defs: &Definitions) -> Vec<TypeCode> {
        let code = |name: &&str| defs.resource_type(name).expect("a generated target is a resource type");
        match &self.targets {
            Some(names) => names.iter().map(code).collect(),
            None if self.search_type == SearchType::Reference => defs.resource_types().collect(),
            None => Vec::new(),
        }
    }
}
