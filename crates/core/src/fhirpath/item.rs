//! The items of a collection. One either borrows a node of the document, or is computed.

use std::borrow::Cow;
use std::sync::Arc;

use bigdecimal::{BigDecimal, ToPrimitive};

use super::decimal;
use super::member::Reader;
use super::quantity::Quantity;
use super::temporal::Temporal;
use super::types::{Class, Type};
use crate::definitions::Definitions;
use crate::jsonb::{self, Json, Jsonb, Kind, Tree};
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub enum Item<'a> {
    Element(Node<'a>),
    Computed(Value<'static>),
    /// JSON that is not in the document: what `type()`, `%factory` or the host gives, and the parts of that.
    Made(Arc<Made>),
}

#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    /// Null for a primitive that has only extensions.
    pub json: Json<'a>,
    /// A primitive's id and extensions, or null.
    pub sibling: Json<'a>,
    pub type_of: Type,
    /// The resource in whose `contained` a reference to `#id` is looked for.
    pub container: Json<'a>,
}

#[derive(Debug)]
pub struct Made {
    json: Jsonb,
    sibling: Option<Jsonb>,
    type_of: Type,
}

/// A value of one of FHIRPath's own types.
#[derive(Clone, Debug)]
pub enum Value<'v> {
    Boolean(bool),
    Integer(i64),
    Long(i64),
    Decimal(BigDecimal),
    String(Cow<'v, str>),
    Temporal(Temporal),
    Quantity(Box<Quantity>),
}

impl<'a> Node<'a> {
    /// The object that holds its children.
    #[inline]
    pub(super) fn children(&self) -> Json<'a> {
        if self.sibling.kind() == Kind::Null || self.json.kind() == Kind::Object {
            self.json
        } else {
            self.sibling
        }
    }

    pub(super) fn take_resource_type(&mut self, definitions: &'static Definitions) {
        let Some(own) = self.json.text("resourceType").and_then(|name| Type::of_resource(definitions, name))
        else {
            return;
        };
        if self.type_of.element.is_none_or(|element| element.name != "contained") {
            self.container = self.json;
        }
        self.type_of = Type { element: self.type_of.element, ..own };
    }

    /// JSON that does not fit its type counts as what it looks like, so a malformed date is a string.
    fn value(&self) -> Result<Option<Value<'a>>> {
        let class = self.type_of.class;
        Ok(match self.json.kind() {
            Kind::Bool => self.json.as_bool().map(Value::Boolean),
            Kind::Number => decimal::of_json(self.json)?.map(|number| {
                let is_whole = class != Class::Decimal && number.fractional_digit_count() == 0;
                is_whole.then(|| number.to_i64()).flatten().map_or(Value::Decimal(number), Value::Integer)
            }),
            Kind::String => self.json.as_str().map(|text| {
                let typed = match class {
                    Class::Long => text.parse().ok().map(Value::Long),
                    Class::Date | Class::DateTime | Class::Time => {
                        Temporal::parse(text, class).map(Value::Temporal)
                    }
                    _ => None,
                };
                typed.unwrap_or(Value::String(Cow::Borrowed(text)))
            }),
            Kind::Object if class == Class::Quantity => Quantity::of_json(self.json)?.map(Value::from),
            _ => None,
        })
    }
}

impl Made {
    pub(super) fn node(&self) -> Node<'_> {
        let (json, sibling) = (self.json.root(), self.sibling.as_ref().map_or(Json::null(), Jsonb::root));
        Node { json, sibling, type_of: self.type_of, container: json }
    }
}

impl<'a> Item<'a> {
    /// A resource, or any other JSON whose type the caller knows.
    pub fn of_type(json: Json<'a>, type_of: Type) -> Self {
        Self::Element(Node { json, sibling: Json::null(), type_of, container: json })
    }

    /// The items of any JSON: none for null, an array's elements, or else itself.
    pub fn all_in(definitions: &'static Definitions, json: Json<'a>) -> Result<Vec<Self>> {
        let (mut items, sibling) = (Vec::new(), Json::null());
        let root = Node { json, sibling, type_of: Type::UNTYPED, container: json };
        Reader { definitions, checks_shapes: false }.items(root, jsonb::MAX_DEPTH, &mut |item| {
            if items.len() == crate::limits::MAX_VALUES {
                return Err(crate::limits::too_many_values());
            }
            items.push(item.clone());
            Ok(())
        })?;
        Ok(items)
    }

    pub(super) fn made(json: Jsonb, sibling: Option<Jsonb>, type_of: Type) -> Self {
        Self::Made(Arc::new(Made { json, sibling, type_of }))
    }

    #[inline]
    pub fn node(&self) -> Option<Node<'_>> {
        match self {
            Self::Element(node) => Some(*node),
            Self::Made(made) => Some(made.node()),
            Self::Computed(_) => None,
        }
    }

    /// Untyped JSON has the system type that it looks like.
    pub fn type_of(&self) -> Type {
        match self {
            Self::Element(Node { type_of, .. }) if type_of.class != Class::Untyped => *type_of,
            Self::Made(made) if made.type_of.class != Class::Untyped => made.type_of,
            _ => self.value().ok().flatten().map_or(Type::UNTYPED, |value| value.type_of()),
        }
    }

    /// False for a primitive that has only extensions. It exists and counts, but has no value to give.
    #[inline]
    pub fn has_content(&self) -> bool {
        self.node().is_none_or(|node| node.json.kind() != Kind::Null)
    }

    /// None for a complex element other than a Quantity, and for an element without a value.
    #[inline]
    pub fn value(&self) -> Result<Option<Value<'_>>> {
        match self {
            Self::Element(node) => node.value(),
            Self::Made(made) => made.node().value(),
            Self::Computed(Value::String(text)) => Ok(Some(Value::String(Cow::Borrowed(text)))),
            Self::Computed(value) => Ok(Some(value.clone())),
        }
    }

    /// The text of a string, and of any element that JSON writes as one.
    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Computed(Value::String(text)) => Some(text),
            _ => self.node()?.json.as_str(),
        }
    }

    /// The text of a Reference or a CodeableReference, or a string that may be one.
    pub fn as_reference(&self) -> Option<&str> {
        self.as_str().or_else(|| {
            let reference = self.node()?.json.get("reference")?;
            reference.as_str().or_else(|| reference.text("reference"))
        })
    }

    #[inline]
    pub fn as_bool(&self) -> Option<bool> {
        match self {
            Self::Computed(Value::Boolean(truth)) => Some(*truth),
            _ => self.node()?.json.as_bool(),
        }
    }

    /// In the form that FHIR's JSON has for it.
    pub fn to_tree(&self) -> Result<Tree<'_>> {
        Ok(match self {
            Self::Element(node) => node.json.into(),
            Self::Made(made) => made.json.root().into(),
            Self::Computed(Value::Boolean(truth)) => Tree::Bool(*truth),
            Self::Computed(Value::String(text)) => storable(text)?.into(),
            Self::Computed(Value::Temporal(temporal)) => temporal.to_string().into(),
            Self::Computed(Value::Quantity(quantity)) => quantity.to_tree()?,
            Self::Computed(number) => Tree::Number(number.to_string().into()),
        })
    }

    pub fn to_jsonb(&self) -> Result<Jsonb> {
        self.to_tree()?.to_jsonb()
    }

    /// A copy that borrows nothing. None for a computed value that has no children.
    pub(super) fn to_made(&self) -> Result<Option<Arc<Made>>> {
        let (sibling, type_of) = match self {
            Self::Made(made) => return Ok(Some(made.clone())),
            Self::Element(node) => {
                (Some(node.sibling).filter(|sibling| sibling.kind() != Kind::Null), node.type_of)
            }
            Self::Computed(Value::Quantity(_)) => (None, Type { is_system: false, ..Type::QUANTITY }),
            Self::Computed(_) => return Ok(None),
        };
        let (json, sibling) = (self.to_jsonb()?, sibling.map(Json::to_jsonb).transpose()?);
        Ok(Some(Arc::new(Made { json, sibling, type_of })))
    }

    /// Roughly what keeping it takes, in bytes. The nodes of the document are shared, and not copied.
    pub(super) fn weight(&self) -> usize {
        let digits = |number: &BigDecimal| (number.as_bigint_and_scale().0.bits() / 8) as usize;
        size_of::<Self>()
            + match self {
                Self::Computed(Value::String(text)) => text.len(),
                Self::Computed(Value::Decimal(number)) => digits(number),
                Self::Computed(Value::Quantity(quantity)) => {
                    size_of::<Quantity>() + digits(&quantity.value) + quantity.unit.len()
                }
                Self::Made(made) => {
                    made.json.as_bytes().len()
                        + made.sibling.as_ref().map_or(0, |sibling| sibling.as_bytes().len())
                }
                _ => 0,
            }
    }

    /// What to call it in a message, which must not quote patient data.
    pub(super) fn label(&self) -> &'static str {
        Some(self.type_of().name).filter(|name| !name.is_empty()).unwrap_or("an object")
    }
}

/// An escape or `decode()` can make a NUL, which neither text nor jsonb can hold.
pub(super) fn storable(text: &str) -> Result<&str> {
    if text.contains('\0') {
        Err(Error::invalid("a result cannot hold the character \\u0000"))
    } else {
        Ok(text)
    }
}

impl Value<'_> {
    pub fn type_of(&self) -> Type {
        match self {
            Self::Boolean(_) => Type::BOOLEAN,
            Self::Integer(_) => Type::INTEGER,
            Self::Long(_) => Type::LONG,
            Self::Decimal(_) => Type::DECIMAL,
            Self::String(_) => Type::STRING,
            Self::Temporal(temporal) => match temporal.class {
                Class::Date => Type::DATE,
                Class::Time => Type::TIME,
                _ => Type::DATE_TIME,
            },
            Self::Quantity(_) => Type::QUANTITY,
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Boolean(truth) => Value::Boolean(truth),
            Self::Integer(whole) => Value::Integer(whole),
            Self::Long(whole) => Value::Long(whole),
            Self::Decimal(number) => Value::Decimal(number),
            Self::String(text) => text.into_owned().into(),
            Self::Temporal(temporal) => Value::Temporal(temporal),
            Self::Quantity(quantity) => Value::Quantity(quantity),
        }
    }

    pub fn as_whole(&self) -> Option<i64> {
        if let Self::Integer(whole) | Self::Long(whole) = self { Some(*whole) } else { None }
    }

    pub fn as_number(&self) -> Option<Cow<'_, BigDecimal>> {
        match self {
            Self::Decimal(number) => Some(Cow::Borrowed(number)),
            _ => self.as_whole().map(|whole| Cow::Owned(whole.into())),
        }
    }

    /// A number counts as a Quantity of the unit `1`.
    pub fn as_quantity(&self) -> Option<Cow<'_, Quantity>> {
        match self {
            Self::Quantity(quantity) => Some(Cow::Borrowed(quantity)),
            _ => {
                self.as_number().map(|number| Cow::Owned(Quantity::new(number.into_owned(), "1".to_owned())))
            }
        }
    }
}

/// As `toString()` has it.
impl std::fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Boolean(truth) => truth.fmt(f),
            Self::Integer(whole) | Self::Long(whole) => whole.fmt(f),
            Self::Decimal(number) => f.write_str(&number.to_plain_string()),
            Self::String(text) => f.write_str(text),
            Self::Temporal(temporal) => temporal.fmt(f),
            Self::Quantity(quantity) => quantity.fmt(f),
        }
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::String(Cow::Owned(text))
    }
}

impl From<Quantity> for Value<'_> {
    fn from(quantity: Quantity) -> Self {
        Self::Quantity(Box::new(quantity))
    }
}

impl From<usize> for Value<'_> {
    fn from(count: usize) -> Self {
        Self::Integer(count as i64)
    }
}
