//! An expression that no plan covers, checked against one resource type and left to the evaluator.

use octofhir_fhirpath::ast::{CollectionNode, ExpressionNode as Node};

use super::compile::{Typed, type_names};
use super::typing::{Checker, Types};
use super::{Expression, Found, syntax};
use crate::Result;
use crate::definitions::{Definitions, TypeCode};
use crate::jsonb::{Json, Jsonb};

pub struct General {
    defs: &'static Definitions,
    resource_type: TypeCode,
    expression: Expression,
    /// Of each arm of the top-level union that applies to the type.
    arms: Vec<Types>,
    results: Types,
    /// The name of a function in it whose value does not follow from the resource.
    pub outside_call: Option<String>,
}

/// A value that the evaluator has yielded.
pub struct Evaluated {
    pub value: Jsonb,
    /// Empty when it has no FHIR type.
    pub type_name: &'static str,
    /// What each component of a composite yields from it.
    pub parts: Vec<Vec<Evaluated>>,
}

impl General {
    /// Each of `documents` names a variable that holds a resource of the same type.
    pub fn compile(
        defs: &'static Definitions,
        resource_type: TypeCode,
        text: &str,
        documents: &[&str],
    ) -> Result<Self> {
        Self::at(defs, resource_type, &Types::of(defs.type_name(resource_type)), text, documents)
    }

    /// Compiles a composite's component against what this yields.
    pub fn relative(&self, text: &str) -> Result<Self> {
        Self::at(self.defs, self.resource_type, &self.results, text, &[])
    }

    fn at(
        defs: &'static Definitions,
        resource_type: TypeCode,
        focus: &Types,
        text: &str,
        documents: &[&str],
    ) -> Result<Self> {
        let tree = syntax::parse(text)?;
        // This refuses unknown functions and types, in the arms of other bases too.
        Expression::of_tree(defs, text, tree.clone())?;
        let mut checker = Checker::new(defs, resource_type, documents);
        let (mut arms, mut elements) = (Vec::new(), Vec::new());
        for arm in syntax::union_arms(&tree) {
            let types = checker.arm(arm, focus)?;
            // Another base's `Practitioner.name.count()` would give every Patient a zero.
            if !types.is_nothing() {
                arms.push(types);
                elements.push(arm.clone());
            }
        }
        let list = Node::Collection(CollectionNode { elements, location: None });
        Ok(Self {
            defs,
            resource_type,
            expression: Expression::of_tree(defs, text, list)?,
            results: arms.iter().cloned().reduce(Types::or).unwrap_or(Types::Unknown),
            arms,
            outside_call: checker.outside_call,
        })
    }

    pub fn text(&self) -> &str {
        self.expression.text()
    }

    /// For each arm that applies to the type, what it can yield, where that is known.
    pub fn arm_types(&self) -> impl Iterator<Item = Option<Vec<&'static str>>> {
        self.arms.iter().map(|types| if let Types::Known(all) = types { Some(type_names(all)) } else { None })
    }

    /// With components, only the values for which each of them yields something.
    pub fn evaluate(&self, resource: Json, components: &[General]) -> Result<Vec<Evaluated>> {
        resource.check_limits()?;
        let parts: Vec<_> = components.iter().map(|component| &component.expression).collect();
        let mut values = self.expression.evaluate_with_parts(resource, &[], &parts)?;
        values.retain(|value| value.parts.iter().all(|part| !part.is_empty()));
        Ok(values)
    }

    /// One of its values as a plan would have found it. An extension stands for its value, if it has one.
    pub fn found<'a>(&self, evaluated: &'a Evaluated) -> Option<Found<'a>> {
        let (value, type_name) = (evaluated.value.root(), evaluated.type_name);
        if type_name == "Extension" {
            let element = self.defs.elements("Extension")?.iter().find(|element| element.name == "value")?;
            return element.types.iter().find_map(|held| {
                Some(Found {
                    value: value.get(&held.json_key)?,
                    type_name: &held.name,
                    element: Some(element),
                })
            });
        }
        // A code has its system from its element, which is known where only one can be meant.
        let all: &[Typed] = if let Types::Known(all) = &self.results { all } else { &[] };
        let mut sources = all.iter().filter(|typed| typed.name == type_name);
        let element = sources.next().filter(|_| sources.next().is_none()).and_then(|typed| typed.element);
        Some(Found { value, type_name, element })
    }
}
