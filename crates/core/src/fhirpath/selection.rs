//! A search parameter's expression on one resource type, as the index uses it: whole, or arm by arm.

use super::evaluate::Scope;
use super::item::{Item, Node};
use super::normal_form::{self, NOTHING, Printer};
use super::tree::{Arm, Expr};
use super::types::{Class, Type, Types};
use super::{Context, Dialect, Environment, Expression};
use crate::Result;
use crate::definitions::{Definitions, Element, TypeCode};
use crate::jsonb::{Json, Jsonb};

/// A selected value. The way to it has been checked, but not what is in it.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub value: Json<'a>,
    /// `CodeableConcept`, `code`, `Resource`, or the path of a backbone element.
    pub type_name: &'static str,
    /// None for the resource itself and for a computed value.
    pub element: Option<&'static Element>,
}

/// The arms of an expression that apply to the type.
pub struct Selection {
    expression: Expression,
    resource: Type,
    /// Whether the arms that were left out are plain too.
    others_are_plain: bool,
}

/// A value of a [`Selection`].
pub struct Selected<'a> {
    item: Item<'a>,
    /// The JSON of an item that is not in the document.
    computed: Option<Jsonb>,
    /// What each component of a composite yields from it.
    pub parts: Vec<Vec<Selected<'a>>>,
}

impl Selection {
    pub fn compile(definitions: &'static Definitions, resource_type: TypeCode, text: &str) -> Result<Self> {
        let resource = Type::named(definitions, definitions.type_name(resource_type));
        Self::at(definitions, resource, Types::of(resource), text)
    }

    /// Compiles a composite's component against what this yields.
    pub fn relative(&self, text: &str) -> Result<Self> {
        Self::at(self.expression.definitions, self.resource, self.expression.types(), text)
    }

    fn at(definitions: &'static Definitions, resource: Type, focus: Types, text: &str) -> Result<Self> {
        let whole = Environment::new(definitions, Dialect::Search, Types::of(resource));
        // In a component too, %context has been the resource since the first release.
        let variables = vec![("context".to_owned(), Types::of(resource))];
        let mut expression = Expression::compile(&Environment { focus, variables, ..whole }, text)?;
        let printer = Printer { definitions, resource: resource.name, focus: "", allows_siblings: true };
        let is_other = |arm: &mut Arm| arm.is_for_another_type || arm.expr.types.is_nothing();
        let others: Vec<_> = expression.arms.extract_if(.., is_other).collect();
        let others_are_plain = others.iter().all(|arm| printer.path(&arm.expr).is_some());
        Ok(Self { expression, resource, others_are_plain })
    }

    pub fn expression(&self) -> &Expression {
        &self.expression
    }

    /// For each arm, what it can yield, where that is known.
    pub fn arm_types(&self) -> impl Iterator<Item = Option<Vec<&'static str>>> {
        self.expression.arms.iter().map(|arm| arm.expr.types.known().map(|_| arm.expr.types.names()))
    }

    /// The arms, each once. None unless all are plain, and without a mistake.
    pub fn branches(&self) -> Option<Vec<Branch>> {
        self.branches_at(self.resource, self.resource.name)
    }

    fn branches_at(&self, focus: Type, focus_text: &str) -> Option<Vec<Branch>> {
        let (definitions, resource) = (self.expression.definitions, self.resource);
        self.expression.mistake().ok().filter(|()| self.others_are_plain)?;
        let printer = Printer {
            definitions,
            resource: resource.name,
            focus: focus_text,
            allows_siblings: !focus.is_primitive(),
        };
        let mut branches: Vec<Branch> = Vec::new();
        for arm in &self.expression.arms {
            let mut expr = arm.expr.clone();
            printer.path(&expr)?;
            let target = normal_form::take_target(definitions, &mut expr);
            let text = printer.path(&expr)?;
            if text == NOTHING
                || branches.iter().any(|earlier| earlier.text == text && earlier.target == target)
            {
                continue;
            }
            let root_keys = normal_form::root_keys(&expr, true);
            let yields_any_resource = expr.types.names().contains(&"Resource");
            branches.push(Branch {
                text,
                target,
                definitions,
                resource,
                focus,
                expr,
                root_keys,
                yields_any_resource,
            });
        }
        Some(branches)
    }

    /// With components, only the values for which each of them yields something. Arms keep each other's repeats.
    pub fn evaluate<'a>(&self, resource: Json<'a>, components: &[Selection]) -> Result<Vec<Selected<'a>>> {
        let document = [Item::of_type(resource, self.resource)];
        let context = Context { variables: &[("context", &document)], ..Context::new(&document) };
        Scope::run(self.expression.definitions, &context, Dialect::Search, false, |scope| {
            self.values(scope, components)
        })
    }

    fn values<'a>(&self, scope: &Scope<'_, 'a>, components: &[Selection]) -> Result<Vec<Selected<'a>>> {
        let mut values = Vec::new();
        for arm in &self.expression.arms {
            for item in scope.collect(&arm.expr)?.into_iter().filter(Item::has_content) {
                let on_item = scope.on(std::slice::from_ref(&item));
                let parts =
                    components.iter().map(|part| part.values(&on_item, &[])).collect::<Result<Vec<_>>>()?;
                let computed = item.node().is_none().then(|| item.to_jsonb()).transpose()?;
                if parts.iter().all(|part| !part.is_empty()) {
                    values.push(Selected { item, computed, parts });
                }
            }
        }
        Ok(values)
    }
}

impl Selected<'_> {
    pub fn json(&self) -> Json<'_> {
        self.item
            .node()
            .map(|node| node.json)
            .or(self.computed.as_ref().map(Jsonb::root))
            .unwrap_or(Json::null())
    }

    /// An extension stands for its value, if it has one.
    pub fn found(&self, definitions: &'static Definitions) -> Option<Found<'_>> {
        let (value, Type { name: type_name, element, .. }) = (self.json(), self.item.type_of());
        if type_name != "Extension" {
            return Some(Found { value, type_name, element });
        }
        let element = definitions.elements("Extension")?.iter().find(|element| element.name == "value")?;
        element.types.iter().find_map(|held| {
            Some(Found { value: value.get(&held.json_key)?, type_name: &held.name, element: Some(element) })
        })
    }
}

/// One plain arm of a [`Selection`]. It refuses JSON of the wrong shape, and allocates nothing.
#[derive(Clone, Debug)]
pub struct Branch {
    /// Equal for arms that select the same elements, however they are spelled. It leaves out `target`.
    /// A relative branch's text continues that of its parent.
    pub text: String,
    /// A trailing `where(resolve() is X)`. It is for the caller to apply: `walk` does not.
    pub target: Option<TypeCode>,
    definitions: &'static Definitions,
    resource: Type,
    focus: Type,
    expr: Expr,
    root_keys: Option<Vec<String>>,
    yields_any_resource: bool,
}

impl Branch {
    /// Compiles a composite's component against what this yields. None unless that is of one type, and the
    /// component is plain.
    pub fn relative(&self, text: &str) -> Result<Option<Vec<Branch>>> {
        let focus = match self.expr.types.known() {
            Some(&[only]) => only,
            Some(&[first, ..]) if self.result_types().len() == 1 => Type { element: None, ..first },
            _ => return Ok(None),
        };
        Ok(Selection::at(self.definitions, self.resource, Types::of(focus), text)?
            .branches_at(focus, &self.text))
    }

    /// The keys of the focus of which one must be present for `walk` to yield anything; None when it
    /// can yield regardless.
    pub fn root_keys(&self) -> Option<&[String]> {
        self.root_keys.as_deref()
    }

    /// Every `type_name` that `walk` can yield, once each.
    pub fn result_types(&self) -> Vec<&'static str> {
        self.expr.types.names()
    }

    /// The elements that `walk` can yield.
    pub fn result_elements(&self) -> impl Iterator<Item = &'static Element> {
        self.expr.types.known().unwrap_or_default().iter().filter_map(|result| result.element)
    }

    /// Whether a primitive that has only extensions can change what `walk` yields, as under `exists()`.
    pub fn counts_primitives(&self) -> bool {
        normal_form::counts_primitives(&self.expr)
    }

    /// Calls `found` with each selected value, in document order. `focus` is the resource, or for a
    /// relative branch a value that its parent yielded.
    pub fn walk<'a>(
        &self,
        resource: Json<'a>,
        focus: Json<'a>,
        found: &mut dyn FnMut(Found<'a>) -> Result<()>,
    ) -> Result<()> {
        let mut start = Node { json: focus, sibling: Json::null(), type_of: self.focus, container: resource };
        if self.focus.class == Class::Resource && self.focus.element.is_some() {
            start.take_resource_type(self.definitions);
        }
        let (document, start) = ([Item::of_type(resource, self.resource)], [Item::Element(start)]);
        Scope::run(
            self.definitions,
            &Context { focus: &start, ..Context::new(&document) },
            Dialect::Search,
            true,
            |scope| {
                scope.each(&self.expr, &mut |item| match item {
                    Item::Element(Node { json, type_of, .. }) if item.has_content() => {
                        let is_any = self.yields_any_resource
                            && type_of.class == Class::Resource
                            && type_of.element.is_some();
                        found(Found {
                            value: *json,
                            type_name: if is_any { "Resource" } else { type_of.name },
                            element: type_of.element,
                        })
                    }
                    _ => item.as_bool().map_or(Ok(()), |truth| {
                        found(Found { value: Json::boolean(truth), type_name: "boolean", element: None })
                    }),
                })
            },
        )
    }
}
