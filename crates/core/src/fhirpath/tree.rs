//! The typed tree, which the checker makes and the evaluator runs.

use super::functions::Function;
use super::item::Item;
use super::member::Member;
use super::operators::Operator;
use super::types::{Type, TypeTest, Types};

#[derive(Clone, Debug)]
pub(super) struct Expr {
    pub kind: Kind,
    pub types: Types,
    /// Whether it never yields more than one item.
    pub is_single: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Literal(Box<Item<'static>>),
    List(Vec<Expr>),
    /// `$this`, written or not.
    Focus,
    Variable(String),
    Member(Box<Expr>, Member),
    /// Keeps the items whose types have these names.
    Narrow(Box<Expr>, Vec<&'static str>),
    /// `ofType()` or `as`, where only each item's own type can tell.
    OfType(Box<Expr>, TypeTest),
    Is(Box<Expr>, TypeTest),
    /// `resolve() is Type`, which needs only the text of the reference.
    ResolvesTo(Box<Expr>, TypeTest),
    Call(&'static Function, Box<Expr>, Vec<Expr>),
    Negate(Box<Expr>),
    Union(Vec<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    Define(Box<Definition>),
    /// Where the steps after a `defineVariable()` begin.
    DefinitionInput,
}

/// A call of `defineVariable()`, with the steps after it, which are the variable's scope.
#[derive(Clone, Debug)]
pub(super) struct Definition {
    pub input: Expr,
    pub name: Expr,
    pub value: Option<Expr>,
    pub rest: Expr,
}

/// An operand of an expression's top-level union.
#[derive(Clone, Debug)]
pub(super) struct Arm {
    pub expr: Expr,
    /// Whether all its paths start at resource types that the focus does not have.
    pub is_for_another_type: bool,
}

impl Expr {
    pub fn single(kind: Kind, only: Type) -> Self {
        Self { kind, types: Types::of(only), is_single: true }
    }

    /// A node that keeps some of this one's items.
    pub fn filtered(self, types: Types, kind: impl FnOnce(Box<Self>) -> Kind) -> Self {
        Self { types, is_single: self.is_single, kind: kind(Box::new(self)) }
    }

    pub fn as_literal(&self) -> Option<&Item<'static>> {
        if let Kind::Literal(item) = &self.kind { Some(item) } else { None }
    }

    pub fn union_arms(&self) -> &[Self] {
        if let Kind::Union(arms) = &self.kind { arms } else { std::slice::from_ref(self) }
    }

    /// The node whose items this one goes on from.
    pub fn input(&self) -> Option<&Self> {
        match &self.kind {
            Kind::Member(input, _)
            | Kind::Narrow(input, _)
            | Kind::OfType(input, _)
            | Kind::Call(_, input, _) => Some(input),
            _ => None,
        }
    }
}
