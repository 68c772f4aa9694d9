//! A step from an item to its children.
//!
//! FHIR's JSON keeps a primitive's id and extensions apart from its value, in a *sibling* whose key has an
//! underscore: `birthDate` and `_birthDate`. Either can be there without the other.

use std::collections::HashMap;

use once_cell::sync::OnceCell;

use super::Sink;
use super::evaluate::Scope;
use super::item::{Item, Node};
use super::types::{Class, Type, Types};
use crate::definitions::{Definitions, Element, ElementType, TypeKind};
use crate::jsonb::{self, Json, Kind};
use crate::{Error, Result, interrupt};

/// With more types than this, one pass over an object's keys is quicker than a lookup for each.
const MAX_LOOKUPS: usize = 2;

#[derive(Clone, Debug)]
pub(super) struct Member {
    name: String,
    /// One for each type of the input that has the element.
    pub fields: Vec<Field>,
    /// Whether the fields serve every item of the input. Otherwise each item's own type is asked.
    is_static: bool,
    /// Whether a field was found only on a subtype of an abstract input.
    pub needs_subtype: bool,
    /// Whether the name is that of a type, which keeps the items that have it.
    is_type: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Field {
    owner: &'static str,
    pub element: &'static Element,
    /// Those of the element's types that the rest of the expression can use, each with its key.
    pub keys: Vec<(&'static str, Type)>,
}

impl Field {
    fn find(definitions: &'static Definitions, owner: &'static str, name: &str) -> Option<Self> {
        let elements = definitions.elements(owner)?;
        let key =
            |element, held: &'static ElementType| (held.json_key.as_str(), Type::in_element(element, held));
        if let Some(element) = elements.iter().find(|element| element.name == name) {
            return Some(Self {
                owner,
                element,
                keys: element.types.iter().map(|held| key(element, held)).collect(),
            });
        }
        // `valueQuantity` is not FHIRPath, but published parameters use it and its meaning is plain.
        let (element, held) = held_under(elements, name)?;
        Some(Self { owner, element, keys: vec![key(element, held)] })
    }
}

fn held_under(elements: &'static [Element], key: &str) -> Option<(&'static Element, &'static ElementType)> {
    let mut candidates = elements.iter().filter(|element| key.starts_with(&element.name));
    candidates.find_map(|element| Some((element, element.types.iter().find(|held| held.json_key == key)?)))
}

impl Member {
    /// The step on items of these types, and the types that it yields.
    pub fn of(definitions: &'static Definitions, input: &Types, name: &str, is_type: bool) -> (Self, Types) {
        let mut member = Self {
            name: name.to_owned(),
            fields: Vec::new(),
            is_static: false,
            needs_subtype: false,
            is_type,
        };
        let Some(held) = input.known() else { return (member, Types::Unknown) };
        for owner in input.names() {
            if let Some(field) = Field::find(definitions, owner, name) {
                member.fields.push(field);
            } else if definitions.kind(owner) == Some(TypeKind::Abstract) {
                let subtypes =
                    definitions.all_type_names().filter(|subtype| definitions.is_a(subtype, owner));
                let before = member.fields.len();
                member.fields.extend(subtypes.filter_map(|subtype| Field::find(definitions, subtype, name)));
                member.needs_subtype |= member.fields.len() > before;
            }
        }
        // An Age passes for a Quantity where only its own type tells, so it has no field of its own.
        let is_exact = |held: &Type| {
            !held.is_abstract(definitions) && (held.element.is_some() || held.class != Class::Quantity)
        };
        member.is_static = !member.fields.is_empty() && held.iter().all(is_exact);
        let mut types: Vec<_> = member.fields.iter().flat_map(|field| &field.keys).map(|key| key.1).collect();
        if name == "resourceType" && held.iter().any(|held| held.class == Class::Resource) {
            types.push(Type::STRING);
        }
        (member, types.into_iter().collect())
    }

    /// The only types that the step can go on from, where that is known.
    pub fn owners(&self) -> Option<Vec<&'static str>> {
        self.is_static.then(|| self.fields.iter().map(|field| field.owner).collect())
    }

    pub fn is_single(&self) -> bool {
        !self.fields.is_empty() && self.fields.iter().all(|field| !field.element.repeats)
    }

    pub fn is_json_key(&self) -> bool {
        self.fields.iter().all(|field| field.element.name != self.name) && !self.fields.is_empty()
    }

    /// Stops reading the other types of its element. False if it cannot.
    pub fn narrow(&mut self, names: &[&'static str]) -> bool {
        let ([field], true) = (self.fields.as_mut_slice(), self.is_static) else { return false };
        field.keys.retain(|(_, held)| names.contains(&held.name));
        true
    }

    #[inline]
    pub fn each<'a>(&self, scope: &Scope<'_, 'a>, item: &Item<'a>, sink: Sink<'_, 'a>) -> Result<()> {
        match item {
            Item::Element(node) => self.each_in(Reader::of(scope), node, sink),
            made => each_copied(scope, made, sink, |reader, node, sink| self.each_in(reader, node, sink)),
        }
    }

    fn each_in<'a>(&self, reader: Reader, node: &Node<'a>, sink: Sink<'_, 'a>) -> Result<()> {
        if self.is_static {
            let field = match self.fields.as_slice() {
                [only] => Some(only),
                fields => fields.iter().find(|field| field.owner == node.type_of.name),
            };
            return field.map_or(Ok(()), |field| reader.field(node, field, sink));
        }
        if self.is_type && reader.definitions.is_a(node.type_of.name, &self.name) {
            return sink(&Item::Element(*node));
        }
        match Field::find(reader.definitions, node.type_of.name, &self.name) {
            Some(field) => reader.field(node, &field, sink),
            None => reader.undefined(node, &self.name, sink),
        }
    }
}

/// Every child of an item, in the order of the keys.
pub(super) fn each_child<'a>(scope: &Scope<'_, 'a>, item: &Item<'a>, sink: Sink<'_, 'a>) -> Result<()> {
    match item {
        Item::Element(node) => Reader::of(scope).children(node, sink),
        made => each_copied(scope, made, sink, |reader, node, sink| reader.children(node, sink)),
    }
}

/// Steps into an item that is not in the document. Its children cannot borrow from it, and so are copies.
#[cold]
fn each_copied<'a>(
    scope: &Scope<'_, 'a>,
    item: &Item<'a>,
    sink: Sink<'_, 'a>,
    step: impl for<'n> FnOnce(Reader, &Node<'n>, Sink<'_, 'n>) -> Result<()>,
) -> Result<()> {
    let Some(made) = item.to_made()? else { return Ok(()) };
    step(Reader::of(scope), &made.node(), &mut |child| {
        let copy = child.to_made()?.map(Item::Made);
        copy.iter().try_for_each(|copy| scope.charge(copy.weight()).and_then(|()| sink(copy)))
    })
}

#[derive(Clone, Copy)]
pub(super) struct Reader {
    pub definitions: &'static Definitions,
    /// Whether JSON of the wrong shape is an error. Otherwise it is taken as it comes.
    pub checks_shapes: bool,
}

impl Reader {
    fn of(scope: &Scope) -> Self {
        Self { definitions: scope.definitions(), checks_shapes: scope.is_for_index() }
    }

    #[inline]
    fn field<'a>(self, parent: &Node<'a>, field: &Field, sink: Sink<'_, 'a>) -> Result<()> {
        let object = parent.children();
        if field.keys.len() <= MAX_LOOKUPS {
            return field.keys.iter().try_for_each(|(key, held)| self.key(parent, key, *held, sink));
        }
        for key in object.key_bytes() {
            let plain = key.strip_prefix(b"_").unwrap_or(key);
            if plain.starts_with(field.element.name.as_bytes())
                && let Some((known, held)) = field.keys.iter().find(|(known, _)| known.as_bytes() == plain)
                // A sibling comes with its value, unless it has none.
                && (plain.len() == key.len() || object.get(known).is_none())
            {
                self.key(parent, known, *held, sink)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn key<'a>(self, parent: &Node<'a>, key: &str, type_of: Type, sink: Sink<'_, 'a>) -> Result<()> {
        let (json, sibling) = match type_of.is_primitive() || type_of.class == Class::Untyped {
            true => parent.children().get_with_underscored(key),
            false => (parent.children().get(key), None),
        };
        if json.is_none() && sibling.is_none() {
            return Ok(());
        }
        let (json, sibling) = (json.unwrap_or(Json::null()), sibling.unwrap_or(Json::null()));
        let member = Node { json, sibling, type_of, container: parent.container };
        if let Some(element) = type_of.element.filter(|_| self.checks_shapes) {
            check_shape(element, &member)?;
        }
        self.items(member, jsonb::MAX_DEPTH, sink)
    }

    /// Passes on a member's one item, or those of its array.
    #[inline(always)]
    pub fn items<'a>(self, mut node: Node<'a>, levels_left: usize, sink: Sink<'_, 'a>) -> Result<()> {
        match (node.json.kind(), node.sibling.kind()) {
            (Kind::Array, _) | (Kind::Null, Kind::Array) => return self.array(&node, levels_left, sink),
            (Kind::Null, sibling) if sibling != Kind::Object => return Ok(()),
            (Kind::Object, _) if matches!(node.type_of.class, Class::Resource | Class::Untyped) => {
                node.take_resource_type(self.definitions)
            }
            _ => {}
        }
        sink(&Item::Element(node))
    }

    #[inline(never)]
    fn array<'a>(self, member: &Node<'a>, levels_left: usize, sink: Sink<'_, 'a>) -> Result<()> {
        let levels_left = levels_left.checked_sub(1).ok_or_else(jsonb::too_deep)?;
        let (mut values, mut siblings) = (member.json.elements(), member.sibling.elements());
        loop {
            let (json, sibling) = match (values.next(), siblings.next()) {
                (None, None) => return Ok(()),
                (json, sibling) => (json.unwrap_or(Json::null()), sibling.unwrap_or(Json::null())),
            };
            interrupt::check();
            if let Some(element) = member.type_of.element.filter(|_| self.checks_shapes) {
                check_item(element, member.type_of, json)?;
            }
            self.items(Node { json, sibling, ..*member }, levels_left, sink)?;
        }
    }

    /// A name that the definitions do not give the item is a plain key. Untyped JSON may be a part of a
    /// resource, so there it may also be a choice element.
    fn undefined<'a>(self, parent: &Node<'a>, name: &str, sink: Sink<'_, 'a>) -> Result<()> {
        let object = parent.children();
        let choice = |key: &str| {
            let type_name = key.strip_prefix(name).filter(|rest| rest.starts_with(char::is_uppercase));
            type_name
                .and_then(|_| choice_type(self.definitions, key))
                .filter(|held| held.element.is_some_and(|element| element.name == name))
        };
        let (json, sibling) = object.get_with_underscored(name);
        if parent.type_of.class != Class::Untyped || json.is_some() || sibling.is_some() {
            return self.key(parent, name, Type::UNTYPED, sink);
        }
        for key in object.keys() {
            interrupt::check();
            let plain = key.strip_prefix('_').unwrap_or(key);
            if let Some(held) = choice(plain).filter(|_| plain == key || object.get(plain).is_none()) {
                self.key(parent, plain, Type { element: None, ..held }, sink)?;
            }
        }
        Ok(())
    }

    fn children<'a>(self, parent: &Node<'a>, sink: Sink<'_, 'a>) -> Result<()> {
        let (object, elements) = (parent.children(), self.definitions.elements(parent.type_of.name));
        for (key, json) in object.entries() {
            interrupt::check();
            let plain = key.strip_prefix('_').unwrap_or(key);
            match elements.map(|elements| held_under(elements, plain)) {
                Some(Some(_)) if plain != key && object.get(plain).is_some() => {}
                Some(Some((element, held))) => {
                    self.key(parent, plain, Type::in_element(element, held), sink)?
                }
                Some(None) if key == "resourceType" => {}
                _ => {
                    let member = Node { json, sibling: Json::null(), type_of: Type::UNTYPED, ..*parent };
                    self.items(member, jsonb::MAX_DEPTH, sink)?
                }
            }
        }
        Ok(())
    }
}

fn check_shape(element: &Element, member: &Node) -> Result<()> {
    match member.json.kind() {
        Kind::Null => Ok(()),
        Kind::Array if element.repeats => Ok(()),
        _ if element.repeats => Err(misshapen(element, "an array")),
        _ => check_item(element, member.type_of, member.json),
    }
}

#[inline]
fn check_item(element: &Element, held: Type, json: Json) -> Result<()> {
    match json.kind() {
        Kind::Array => Err(misshapen(element, "a single value, not an array")),
        Kind::Object => Ok(()),
        _ if held.is_primitive() => Ok(()),
        _ => Err(misshapen(element, "an object")),
    }
}

#[cold]
pub(super) fn misshapen(element: &Element, expected: &str) -> Error {
    Error::invalid(format!("expected {expected}")).at(&element.path)
}

/// The type under a key such as `valueQuantity`, if any type has a choice element with that key.
/// `referenceRange` only looks like one.
fn choice_type(definitions: &'static Definitions, key: &str) -> Option<Type> {
    static BY_VERSION: [OnceCell<HashMap<&str, Type>>; Definitions::VERSIONS.len()] =
        [const { OnceCell::new() }; _];
    let version = Definitions::VERSIONS.iter().position(|known| *known == definitions.version())?;
    let keys = BY_VERSION[version].get_or_init(|| {
        let elements = definitions.all_owners().filter_map(|owner| definitions.elements(owner)).flatten();
        let keys_of = |element: &'static Element| {
            element.types.iter().map(move |held| (held.json_key.as_str(), Type::in_element(element, held)))
        };
        elements.filter(|element| element.is_choice).flat_map(keys_of).collect()
    });
    keys.get(key).copied()
}
