//! An element of a resource, a data type or a backbone element.

use std::collections::BTreeMap;

#[derive(Debug)]
pub struct Element {
    /// Without `[x]`.
    pub name: String,
    /// As the specification writes it: `Observation.value[x]`.
    pub path: String,
    pub is_choice: bool,
    pub repeats: bool,
    pub required: bool,
    pub summary: bool,
    pub modifier: bool,
    pub types: Vec<ElementType>,
    /// The system of the bound ValueSet, when it has just one.
    pub(super) system: Option<String>,
    /// Otherwise the system of each code.
    pub(super) systems: BTreeMap<String, String>,
}

#[derive(Debug)]
pub struct ElementType {
    /// `CodeableConcept`, `dateTime`, `Resource`, or the path of a backbone element.
    pub name: String,
    /// The key that holds a value of this type: `valueQuantity`.
    pub json_key: String,
    pub is_primitive: bool,
}

impl Element {
    /// The system that the binding of a `code` element gives this code.
    pub fn code_system(&self, code: &str) -> Option<&str> {
        self.system.as_ref().or_else(|| self.systems.get(code)).map(String::as_str)
    }
}
