//! A search parameter, as it applies to one resource type.

use serde::{Deserialize, Serialize};

use super::TypeCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SearchType {
    Number,
    Date,
    String,
    Token,
    Reference,
    Composite,
    Quantity,
    Uri,
    /// The rules of `near`. The two that follow are `special` too.
    Special,
    /// The words of a narrative, as `_text` searches them.
    Narrative,
    /// An area that holds a point.
    Boundary,
}

impl SearchType {
    /// The code in `SearchParameter.type`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Number => "number",
            Self::Date => "date",
            Self::String => "string",
            Self::Token => "token",
            Self::Reference => "reference",
            Self::Composite => "composite",
            Self::Quantity => "quantity",
            Self::Uri => "uri",
            Self::Special | Self::Narrative | Self::Boundary => "special",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ParameterDefinition {
    pub code: String,
    pub url: String,
    pub search_type: SearchType,
    /// Without the arms of the parameter's other base types.
    pub expression: String,
    /// Sorted. Every type for a reference whose definition names none; empty for other search types.
    pub targets: Vec<TypeCode>,
    pub components: Vec<ComponentDefinition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ComponentDefinition {
    pub search_type: SearchType,
    /// Relative to each element that the composite's expression selects.
    pub expression: String,
    pub targets: Vec<TypeCode>,
}
