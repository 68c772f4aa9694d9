//! Checks a syntax tree, and makes it call our functions for each step through the document.

use octofhir_fhirpath::ast::{
    BinaryOperator, ExpressionNode as Node, FunctionCallNode, LiteralNode, LiteralValue, MethodCallNode,
    VariableNode,
};

use super::functions::{ANY_CHILD, CHILD, METER, QUANTITY, RESOLVE, RESOLVES_TO};
use super::{quantities, registry};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::path::syntax::{self, Call, SYSTEM_TYPES};
use crate::{Error, Result};

/// They need profiles, terminology or a server. The functions of `%factory`, `%server` and
/// `%terminologies` go with them.
const UNAVAILABLE: &str = "Address CodeableConcept Coding ContactPoint Extension HumanName Identifier Quantity \
    apply at capabilities conformsTo create elementDefinition everything expand hasTemplateIdOf lookup memberOf \
    read serverCreate serverDelete serverPatch serverSearch serverUpdate serverValidate slice subsumedBy subsumes \
    transform translate validateCS validateVS weight withExtension withProperty";

pub fn rewrite(defs: &'static Definitions, tree: Node) -> Result<Node> {
    Rewriter { defs }.node(tree, false)
}

struct Rewriter {
    defs: &'static Definitions,
}

impl Rewriter {
    /// `wants_extensions` says that the step after this node reads extensions, which a primitive can
    /// have without having a value.
    fn node(&self, node: Node, wants_extensions: bool) -> Result<Node> {
        Ok(match node {
            Node::Identifier(identifier) => self.child(None, identifier.name, wants_extensions)?,
            Node::PropertyAccess(access) => {
                self.child(Some(*access.object), access.property, wants_extensions)?
            }
            Node::FunctionCall(call) => self.call(None, &call.name, call.arguments, wants_extensions)?,
            Node::MethodCall(call) => {
                self.call(Some(*call.object), &call.method, call.arguments, wants_extensions)?
            }
            Node::TypeCast(cast) => {
                self.type_call(Some(*cast.expression), "as", cast.target_type, wants_extensions)?
            }
            Node::TypeCheck(check) => {
                self.type_call(Some(*check.expression), "is", check.target_type, false)?
            }
            Node::Variable(variable) => variable_named(&variable.name)?,
            Node::Parenthesized(inner) => self.node(*inner, wants_extensions)?,
            Node::Literal(LiteralNode {
                value: LiteralValue::Quantity { value, unit: Some(unit) }, ..
            }) => {
                if !quantities::is_tame(&unit) {
                    return Err(Error::limit(format!(
                        "the unit {} is too long or has too large a number",
                        quoted(&unit)
                    )));
                }
                call_node(None, QUANTITY, vec![string(value.to_string()), string(unit)])
            }
            other => self.operands(other)?,
        })
    }

    fn operands(&self, mut node: Node) -> Result<Node> {
        use BinaryOperator::*;
        let can_grow = matches!(&node, Node::BinaryOperation(it) if matches!(it.operator, Add | Concatenate | Multiply | Divide));
        let operands: Vec<&mut Node> = match &mut node {
            Node::BinaryOperation(operation) if matches!(operation.operator, Is | As) => {
                return Err(Error::invalid(format!(
                    "\"{}\" needs the name of a type after it",
                    operation.operator
                )));
            }
            Node::BinaryOperation(operation) => vec![&mut operation.left, &mut operation.right],
            Node::UnaryOperation(operation) => vec![&mut operation.operand],
            Node::Union(union) => vec![&mut union.left, &mut union.right],
            Node::IndexAccess(access) => vec![&mut access.object, &mut access.index],
            Node::Collection(collection) => collection.elements.iter_mut().collect(),
            _ => Vec::new(),
        };
        for operand in operands {
            *operand = self.node(std::mem::replace(operand, syntax::this()), false)?;
        }
        Ok(if can_grow { metered(node) } else { node })
    }

    fn input(&self, input: Option<Node>, wants_extensions: bool) -> Result<Option<Node>> {
        input.map(|input| self.node(input, wants_extensions)).transpose()
    }

    fn child(&self, input: Option<Node>, name: String, wants_extensions: bool) -> Result<Node> {
        let input = self.input(input, name == "extension" || name == "id")?;
        Ok(call_node(input, if wants_extensions { ANY_CHILD } else { CHILD }, vec![string(name)]))
    }

    fn call(
        &self,
        input: Option<Node>,
        name: &str,
        arguments: Vec<Node>,
        wants_extensions: bool,
    ) -> Result<Node> {
        // The crate takes the separator to be required.
        let arguments =
            if name == "join" && arguments.is_empty() { vec![string(String::new())] } else { arguments };
        self.check_call(name, arguments.len())?;
        if let ("is" | "as" | "ofType", [type_name]) = (name, arguments.as_slice()) {
            return self.type_call(input, name, syntax::type_name(type_name)?, wants_extensions);
        }
        let input = self.input(input, name == "extension" || (wants_extensions && name == "where"))?;
        let mut rewritten = Vec::new();
        for argument in arguments {
            // These keep a result for every item, and the evaluator may hand them one that it has cached.
            rewritten.push(match (name, self.node(argument, false)?) {
                ("sort", Node::UnaryOperation(mut descending)) => {
                    *descending.operand = metered(*descending.operand);
                    Node::UnaryOperation(descending)
                }
                ("select" | "repeat" | "repeatAll" | "aggregate" | "sort", argument) => metered(argument),
                (_, argument) => argument,
            });
        }
        Ok(match name {
            "resolve" => call_node(input, RESOLVE, vec![variable("resource")]),
            "trace" => call_node(input, name, Vec::new()),
            _ => call_node(input, name, rewritten),
        })
    }

    fn check_call(&self, name: &str, argument_count: usize) -> Result<()> {
        if UNAVAILABLE.split(' ').any(|unavailable| unavailable == name) {
            return Err(Error::unsupported(format!("the FHIRPath function {name}() is not supported")));
        }
        let functions = registry::evaluator(self.defs).function_registry();
        let Some(signature) = functions.get_metadata(name).map(|metadata| &metadata.signature) else {
            let known = functions.list_functions().into_iter().filter(|known| !known.starts_with('$'));
            let error = Error::invalid(format!("unknown FHIRPath function {}", quoted(name)));
            return Err(error.suggesting(name, known.map(String::as_str)));
        };
        if !(signature.min_params..=signature.max_params.unwrap_or(usize::MAX)).contains(&argument_count) {
            return Err(Error::invalid(format!("{name}() has the wrong number of arguments")));
        }
        Ok(())
    }

    fn type_call(
        &self,
        input: Option<Node>,
        name: &str,
        type_name: String,
        wants_extensions: bool,
    ) -> Result<Node> {
        let unqualified = type_name.trim_start_matches("FHIR.").trim_start_matches("System.");
        if self.defs.kind(unqualified).is_none() && !SYSTEM_TYPES.contains(&unqualified) {
            let error = Error::invalid(format!("unknown type {}", quoted(&type_name)));
            return Err(error.suggesting(unqualified, self.defs.all_type_names()));
        }
        let resolve = input.as_ref().and_then(Call::of).filter(|call| call.name == "resolve");
        if let Some(resolve) = resolve.filter(|call| name == "is" && call.arguments.is_empty()) {
            let references = self.input(resolve.input.cloned(), false)?;
            return Ok(call_node(references, RESOLVES_TO, vec![variable("resource"), string(type_name)]));
        }
        Ok(call_node(self.input(input, wants_extensions)?, name, vec![string(type_name)]))
    }
}

fn variable_named(name: &str) -> Result<Node> {
    let url = match (name, name.split_once('-')) {
        ("ucum", _) => "http://unitsofmeasure.org".to_owned(),
        (_, Some(("vs", id))) => format!("http://hl7.org/fhir/ValueSet/{id}"),
        (_, Some(("ext", id))) => format!("http://hl7.org/fhir/StructureDefinition/{id}"),
        ("factory" | "server" | "terminologies", _) => {
            return Err(Error::unsupported(format!("the FHIRPath variable %{name} is not supported")));
        }
        ("resource" | "rootResource" | "context", _) => return Ok(variable("resource")),
        _ => return Ok(metered(variable(name))),
    };
    Ok(string(url))
}

fn call_node(input: Option<Node>, name: &str, arguments: Vec<Node>) -> Node {
    let (name, location) = (name.to_owned(), None);
    match input.map(Box::new) {
        Some(object) => Node::MethodCall(MethodCallNode { object, method: name, arguments, location }),
        None => Node::FunctionCall(FunctionCallNode { name, arguments, location }),
    }
}

fn metered(node: Node) -> Node {
    call_node(None, METER, vec![node])
}

fn string(text: String) -> Node {
    Node::Literal(LiteralNode { value: LiteralValue::String(text), location: None })
}

fn variable(name: &str) -> Node {
    Node::Variable(VariableNode { name: name.to_owned(), location: None })
}
