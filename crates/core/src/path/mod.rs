//! FHIRPath. Search parameters compile to typed plans that walk jsonb without allocating.
//!
//! A plan covers paths, unions, `[n]`, `first()`, `where()`, `extension()`, `as`, `ofType()`, `is`,
//! `exists()`, `empty()`, `not()`, `and`, `or`, `resolve() is Type`, and `=` and `!=` with a literal.
//! Anything else is a [`General`] expression.

mod compile;
mod criteria;
mod evaluate;
mod general;
mod plan;
mod reference;
mod syntax;
mod typing;
mod walk;

use crate::definitions::{Definitions, Element, TypeCode};
use crate::jsonb::Json;
use crate::{Error, Result};
use compile::{Compiler, Typed};
pub use evaluate::{Expression, evaluate};
pub use general::{Evaluated, General};
use plan::Path;

/// One arm of an expression's top-level union.
#[derive(Clone, Debug)]
pub struct Branch {
    /// Equal for arms that select the same elements, however they are spelled. It leaves out `target`.
    /// A relative branch's text continues that of its parent.
    pub text: String,
    /// A trailing `where(resolve() is X)`. It is for the caller to apply: `walk` does not.
    pub target: Option<TypeCode>,
    defs: &'static Definitions,
    resource_type: TypeCode,
    path: Path,
    focus: Typed,
    results: Vec<Typed>,
    root_keys: Option<Vec<String>>,
    /// Whether the plan looks at a primitive's extensions, which JSON keeps under `_name`.
    reads_companions: bool,
}

/// A value that a plan selects. The walk has checked the way to it, but not what is in it.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub value: Json<'a>,
    /// `CodeableConcept`, `code`, `Resource`, or the path of a backbone element.
    pub type_name: &'static str,
    /// None for the resource itself and for a computed value.
    pub element: Option<&'static Element>,
}

/// Compiles the arms of `expression` that apply to a type. Arms that start at another resource type
/// are left out, so the result may be empty.
pub fn compile(defs: &'static Definitions, resource_type: TypeCode, expression: &str) -> Result<Vec<Branch>> {
    let name = defs.type_name(resource_type);
    compile_arms(defs, resource_type, Typed { name, element: None }, name, expression)
}

fn compile_arms(
    defs: &'static Definitions,
    resource_type: TypeCode,
    focus: Typed,
    focus_text: &str,
    expression: &str,
) -> Result<Vec<Branch>> {
    let tree = syntax::parse(expression)?;
    let mut branches: Vec<Branch> = Vec::new();
    for arm in syntax::union_arms(&tree) {
        let mut compiler = Compiler::new(defs, resource_type);
        let mut selection = compiler.select(arm, &[focus])?;
        if selection.types.is_empty() || compiler.is_for_another_type() {
            continue;
        }
        let reads_companions = compiler.reads_companions;
        if reads_companions && focus.is_primitive(defs) {
            return Err(Error::unsupported(
                "a component cannot read the extensions of the primitive it starts at",
            ));
        }
        let target = selection.path.take_target();
        let text = selection.path.text(defs, resource_type, focus_text);
        if branches.iter().any(|earlier| earlier.text == text && earlier.target == target) {
            continue;
        }
        branches.push(Branch {
            text,
            target,
            defs,
            resource_type,
            root_keys: selection.path.root_keys(reads_companions),
            path: selection.path,
            focus,
            results: selection.types,
            reads_companions,
        });
    }
    Ok(branches)
}

impl Branch {
    /// Compiles a composite's component against what this branch yields.
    pub fn relative(&self, expression: &str) -> Result<Vec<Branch>> {
        let mut focus = self.results[0];
        if self.results.iter().any(|result| result.name != focus.name) {
            let message =
                format!("the components of a composite cannot start at several types, as {} has", self.text);
            return Err(Error::unsupported(message).with_hint("Choose one of the types with ofType()."));
        }
        focus.element = focus.element.filter(|_| self.results.len() == 1);
        compile_arms(self.defs, self.resource_type, focus, &self.text, expression)
    }

    /// The keys of the focus of which one must be present for `walk` to yield anything; None when it
    /// can yield regardless.
    pub fn root_keys(&self) -> Option<&[String]> {
        self.root_keys.as_deref()
    }

    /// Every `type_name` that `walk` can yield, once each.
    pub fn result_types(&self) -> Vec<&'static str> {
        compile::type_names(&self.results)
    }

    /// The elements that `walk` can yield.
    pub fn result_elements(&self) -> impl Iterator<Item = &'static Element> {
        self.results.iter().filter_map(|result| result.element)
    }

    /// Calls `found` with each selected value, in document order. `focus` is the resource, or for a
    /// relative branch a value that its parent yielded.
    pub fn walk<'a>(
        &self,
        resource: Json<'a>,
        focus: Json<'a>,
        found: &mut dyn FnMut(Found<'a>) -> Result<()>,
    ) -> Result<()> {
        walk::run(self, resource, focus, found)
    }
}
