//! Runs a plan over jsonb. Items flow depth first into a callback, so nothing is collected.

use bigdecimal::BigDecimal;

use super::plan::{Condition, Field, Literal, Path, Start, Step};
use super::{Branch, Found, reference};
use crate::definitions::{Element, ElementType, TypeCode};
use crate::jsonb::{Json, Kind};
use crate::{Error, Result};

/// With more types than this, one pass over an object's keys is quicker than a lookup for each.
const MAX_LOOKUPS: usize = 2;

#[derive(Clone, Copy)]
struct Item<'a> {
    /// Null for a primitive that has only extensions.
    value: Json<'a>,
    /// The object with the item's children: the value, or for a primitive what is under `_name`.
    children: Json<'a>,
    type_name: &'static str,
    element: Option<&'static Element>,
}

impl<'a> Item<'a> {
    fn new(value: Json<'a>, type_name: &'static str, element: Option<&'static Element>) -> Self {
        Self { value, children: value, type_name, element }
    }

    fn place(self) -> &'static str {
        self.element.map_or(self.type_name, |element| &element.path)
    }

    fn has_value(self) -> bool {
        self.value.kind() != Kind::Null
    }
}

type Sink<'s, 'a> = &'s mut dyn FnMut(Item<'a>) -> Result<()>;

/// How many items a path selects, where only one can be tested.
enum Count<'a> {
    None,
    One(Item<'a>),
    Several(Item<'a>),
}

pub(super) fn run<'a>(
    branch: &Branch,
    resource: Json<'a>,
    focus: Json<'a>,
    found: &mut dyn FnMut(Found<'a>) -> Result<()>,
) -> Result<()> {
    let focus = Item::new(focus, branch.focus.name, branch.focus.element);
    Walk { branch, resource }.path(&branch.path, focus, &mut |item| match item.has_value() {
        true => found(Found { value: item.value, type_name: item.type_name, element: item.element }),
        false => Ok(()),
    })
}

struct Walk<'b, 'a> {
    branch: &'b Branch,
    resource: Json<'a>,
}

impl<'a> Walk<'_, 'a> {
    fn path(&self, path: &Path, focus: Item<'a>, sink: Sink<'_, 'a>) -> Result<()> {
        let steps = path.steps.as_slice();
        match &path.start {
            Start::Focus => self.steps(steps, focus, sink),
            Start::Resource => {
                // Only starting over can make a walk take longer than its document is large.
                crate::interrupt::check();
                let type_name = self.branch.defs.type_name(self.branch.resource_type);
                self.steps(steps, Item::new(self.resource, type_name, None), sink)
            }
            Start::Union(arms) => arms
                .iter()
                .try_for_each(|arm| self.path(arm, focus, &mut |item| self.steps(steps, item, sink))),
            Start::Nth(inner, position) => {
                let mut seen = 0;
                self.path(inner, focus, &mut |item| {
                    seen += 1;
                    if seen - 1 == *position { self.steps(steps, item, sink) } else { Ok(()) }
                })
            }
            Start::Computed(condition) => match self.truth(condition, focus)? {
                Some(truth) => self.steps(steps, Item::new(Json::boolean(truth), "boolean", None), sink),
                None => Ok(()),
            },
        }
    }

    fn steps(&self, steps: &[Step], mut item: Item<'a>, sink: Sink<'_, 'a>) -> Result<()> {
        let Some((step, rest)) = steps.split_first() else { return sink(item) };
        let passes = match step {
            Step::Child(fields) => {
                let field =
                    fields.iter().find(|field| field.owner.is_none_or(|owner| owner == item.type_name));
                return field.map_or(Ok(()), |field| self.field(field, item.children, rest, sink));
            }
            Step::OfType(names) => names.contains(&item.type_name),
            Step::OfResourceType(name) => {
                let passes = self.is(item, name);
                item.type_name = name;
                passes
            }
            Step::Where(condition) => self.truth(condition, item)? == Some(true),
        };
        if passes { self.steps(rest, item, sink) } else { Ok(()) }
    }

    fn field(&self, field: &Field, parent: Json<'a>, rest: &[Step], sink: Sink<'_, 'a>) -> Result<()> {
        let element = field.element;
        if self.branch.reads_companions {
            return field
                .types
                .iter()
                .try_for_each(|held| self.with_companion(element, held, parent, rest, sink));
        }
        if field.types.len() <= MAX_LOOKUPS {
            for held in &field.types {
                if let Some(value) = parent.get(&held.json_key) {
                    self.member(element, held, (value, Json::null()), rest, sink)?;
                }
            }
            return Ok(());
        }
        for (key, value) in parent.entries().filter(|(key, _)| key.starts_with(&element.name)) {
            if let Some(held) = field.types.iter().find(|held| held.json_key == key) {
                self.member(element, held, (value, Json::null()), rest, sink)?;
            }
        }
        Ok(())
    }

    fn with_companion(
        &self,
        element: &'static Element,
        held: &'static ElementType,
        parent: Json<'a>,
        rest: &[Step],
        sink: Sink<'_, 'a>,
    ) -> Result<()> {
        let value = parent.get(&held.json_key).unwrap_or(Json::null());
        let is_companion = |key: &str| held.is_primitive && key.strip_prefix('_') == Some(&held.json_key);
        let companion =
            parent.entries().find(|(key, _)| is_companion(key)).map_or(Json::null(), |entry| entry.1);
        self.member(element, held, (value, companion), rest, sink)
    }

    /// Checks the shape of an object's member and its companion, and passes on each item in them.
    fn member(
        &self,
        element: &'static Element,
        held: &'static ElementType,
        (value, companion): (Json<'a>, Json<'a>),
        rest: &[Step],
        sink: Sink<'_, 'a>,
    ) -> Result<()> {
        let mut pass_on = |value: Json<'a>, companion: Json<'a>| {
            let children = match (held.is_primitive, value.kind(), companion.kind()) {
                (_, Kind::Array, _) => return Err(misshapen(element, "a single value, not an array")),
                (false, Kind::Object, _) => value,
                (false, ..) => return Err(misshapen(element, "an object")),
                (true, Kind::Null, Kind::Null) => return Ok(()),
                (true, _, Kind::Null | Kind::Object) => companion,
                (true, ..) => return Err(misshapen(element, "its extensions in an object")),
            };
            self.steps(rest, Item { value, children, type_name: &held.name, element: Some(element) }, sink)
        };
        match (value.kind(), companion.kind()) {
            (Kind::Null, Kind::Null) => Ok(()),
            _ if !element.repeats => pass_on(value, companion),
            (Kind::Array, Kind::Null) => value.elements().try_for_each(|value| pass_on(value, companion)),
            (Kind::Array | Kind::Null, Kind::Array) => {
                let (mut values, mut companions) = (value.elements(), companion.elements());
                (0..value.len().max(companion.len())).try_for_each(|_| {
                    pass_on(values.next().unwrap_or(Json::null()), companions.next().unwrap_or(Json::null()))
                })
            }
            _ => Err(misshapen(element, "an array")),
        }
    }

    fn truth(&self, condition: &Condition, focus: Item<'a>) -> Result<Option<bool>> {
        Ok(match condition {
            Condition::Constant(value) => Some(*value),
            Condition::IsTrue(path) => match self.single(path, focus)? {
                Some(item) => self.equals(item, &Literal::Boolean(true))?,
                None => None,
            },
            Condition::Exists(path) => Some(!matches!(self.count(path, focus)?, Count::None)),
            Condition::Equals(path, literal) => match self.count(path, focus)? {
                Count::None => None,
                Count::One(item) => self.equals(item, literal)?,
                Count::Several(_) => Some(false),
            },
            Condition::Is(path, name) => self.single(path, focus)?.map(|item| self.is(item, name)),
            Condition::ResolvesTo(path, target) => {
                self.single(path, focus)?.and_then(|item| self.target_of(item)).map(|found| found == *target)
            }
            Condition::Not(inner) => self.truth(inner, focus)?.map(|truth| !truth),
            Condition::And(left, right) => self.connect(left, right, false, focus)?,
            Condition::Or(left, right) => self.connect(left, right, true, focus)?,
        })
    }

    /// `and` and `or`: one side that is `decisive` settles it, and otherwise both must be known.
    fn connect(
        &self,
        left: &Condition,
        right: &Condition,
        decisive: bool,
        focus: Item<'a>,
    ) -> Result<Option<bool>> {
        let left = self.truth(left, focus)?;
        if left == Some(decisive) {
            return Ok(left);
        }
        let right = self.truth(right, focus)?;
        Ok(if right == Some(decisive) { right } else { left.and(right) })
    }

    fn count(&self, path: &Path, focus: Item<'a>) -> Result<Count<'a>> {
        let mut count = Count::None;
        self.path(path, focus, &mut |item| {
            count = if matches!(count, Count::None) { Count::One(item) } else { Count::Several(item) };
            Ok(())
        })?;
        Ok(count)
    }

    fn single(&self, path: &Path, focus: Item<'a>) -> Result<Option<Item<'a>>> {
        match self.count(path, focus)? {
            Count::None => Ok(None),
            Count::One(item) => Ok(Some(item)),
            Count::Several(item) => {
                let message = format!("{} tests one value, and there are several", self.branch.text);
                Err(Error::invalid(message).at(item.place()))
            }
        }
    }

    fn equals(&self, item: Item<'a>, literal: &Literal) -> Result<Option<bool>> {
        if !item.has_value() {
            return Ok(None);
        }
        if !literal.compares_with(self.branch.defs, item.type_name) {
            return Ok(Some(false));
        }
        let (is_equal, expected) = match literal {
            Literal::Boolean(wanted) => (item.value.as_bool().map(|value| value == *wanted), "true or false"),
            Literal::Text(wanted) => (item.value.as_str().map(|value| value == wanted), "a string"),
            Literal::Number(wanted) => {
                let number = item.value.as_number_text().and_then(|text| text.parse::<BigDecimal>().ok());
                (number.map(|value| value == *wanted), "a number")
            }
        };
        is_equal.map(Some).ok_or_else(|| Error::invalid(format!("expected {expected}")).at(item.place()))
    }

    fn is(&self, item: Item<'a>, wanted: &str) -> bool {
        let actual = match item.type_name {
            "Resource" | "DomainResource" => item.value.text("resourceType").unwrap_or(item.type_name),
            declared => declared,
        };
        self.branch.defs.is_a(actual, wanted)
    }

    /// The type that a reference names, read from the reference itself.
    fn target_of(&self, item: Item<'a>) -> Option<TypeCode> {
        let defs = self.branch.defs;
        if item.type_name != "Reference" {
            return self.type_in(item.value.as_str().filter(|_| defs.is_a(item.type_name, "uri"))?);
        }
        let declared = || defs.resource_type(reference::declared_type(item.value.text("type")?));
        item.value.text("reference").and_then(|text| self.type_in(text)).or_else(declared)
    }

    fn type_in(&self, url: &str) -> Option<TypeCode> {
        let name = match url.strip_prefix('#') {
            Some("") => return Some(self.branch.resource_type),
            Some(id) => self
                .resource
                .list("contained")
                .find(|inner| inner.text("id") == Some(id))?
                .text("resourceType")?,
            None => reference::type_in_url(url)?,
        };
        self.branch.defs.resource_type(name)
    }
}

#[cold]
fn misshapen(element: &Element, expected: &str) -> Error {
    Error::invalid(format!("expected {expected}")).at(&element.path)
}
