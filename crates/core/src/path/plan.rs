//! The typed plan that an expression compiles to, and its normalised text.

use bigdecimal::BigDecimal;

use crate::definitions::{Definitions, Element, ElementType, TypeCode};

#[derive(Clone, Debug)]
pub(super) struct Path {
    pub start: Start,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug)]
pub(super) enum Start {
    Focus,
    Resource,
    /// Repeats are not removed, so the compiler lets nothing count a union's items.
    Union(Vec<Path>),
    Nth(Box<Path>, usize),
    Computed(Box<Condition>),
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    /// One field for each type that the input can have.
    Child(Vec<Field>),
    OfType(Vec<&'static str>),
    /// Keeps the resources of one type, from an element that can hold any.
    OfResourceType(&'static str),
    Where(Condition),
}

#[derive(Clone, Debug)]
pub(super) struct Field {
    /// The type that an input must have; None when all inputs have the same.
    pub owner: Option<&'static str>,
    pub element: &'static Element,
    /// The element's types that the rest of the plan can use.
    pub types: Vec<&'static ElementType>,
}

/// True, false or unknown, by FHIRPath's three-valued logic.
#[derive(Clone, Debug)]
pub(super) enum Condition {
    Constant(bool),
    IsTrue(Path),
    Exists(Path),
    Equals(Path, Literal),
    Is(Path, &'static str),
    ResolvesTo(Path, TypeCode),
    Not(Box<Condition>),
    And(Box<Condition>, Box<Condition>),
    Or(Box<Condition>, Box<Condition>),
}

#[derive(Clone, Debug)]
pub(super) enum Literal {
    Boolean(bool),
    Number(BigDecimal),
    Text(String),
}

impl Path {
    pub fn from(start: Start) -> Self {
        Self { start, steps: Vec::new() }
    }

    fn is_focus(&self) -> bool {
        matches!(self.start, Start::Focus) && self.steps.is_empty()
    }

    pub fn can_repeat_items(&self) -> bool {
        matches!(self.start, Start::Union(_))
    }

    /// Removes a trailing `where(resolve() is X)`, and returns X.
    pub fn take_target(&mut self) -> Option<TypeCode> {
        match self.steps.last()? {
            &Step::Where(Condition::ResolvesTo(ref reference, target)) if reference.is_focus() => {
                self.steps.pop();
                Some(target)
            }
            _ => None,
        }
    }

    pub fn root_keys(&self, reads_companions: bool) -> Option<Vec<String>> {
        let mut keys = Vec::new();
        match &self.start {
            Start::Focus => {
                let Step::Child(fields) = self.steps.first()? else { return None };
                for held in fields.iter().flat_map(|field| &field.types) {
                    keys.push(held.json_key.clone());
                    if reads_companions && held.is_primitive {
                        keys.push(format!("_{}", held.json_key));
                    }
                }
            }
            Start::Union(arms) => {
                for arm in arms {
                    keys.extend(arm.root_keys(reads_companions)?);
                }
            }
            Start::Nth(inner, _) => return inner.root_keys(reads_companions),
            Start::Resource | Start::Computed(_) => return None,
        }
        keys.sort();
        keys.dedup();
        Some(keys)
    }

    pub fn text(&self, defs: &'static Definitions, resource_type: TypeCode, focus: &str) -> String {
        Printer { defs, resource: defs.type_name(resource_type), focus }.path(self)
    }
}

#[derive(Clone, Copy)]
struct Printer<'a> {
    defs: &'static Definitions,
    resource: &'a str,
    focus: &'a str,
}

impl Printer<'_> {
    fn path(self, path: &Path) -> String {
        let mut text = match &path.start {
            Start::Focus => self.focus.to_owned(),
            Start::Resource => self.resource.to_owned(),
            Start::Union(arms) => {
                format!("({})", arms.iter().map(|arm| self.path(arm)).collect::<Vec<_>>().join(" | "))
            }
            Start::Nth(inner, position) => format!("{}[{position}]", self.path(inner)),
            Start::Computed(condition) => format!("({})", self.condition(condition)),
        };
        for step in &path.steps {
            text.push('.');
            text.push_str(&self.step(step));
        }
        text
    }

    fn step(self, step: &Step) -> String {
        match step {
            Step::Child(fields) => {
                let name = &fields[0].element.name;
                if fields.iter().all(|field| field.types.len() == field.element.types.len()) {
                    return name.clone();
                }
                let types = fields.iter().flat_map(|field| &field.types).map(|held| held.name.as_str());
                format!("{name}.ofType({})", types.collect::<Vec<_>>().join(", "))
            }
            Step::OfType(names) => format!("ofType({})", names.join(", ")),
            Step::OfResourceType(name) => format!("ofType({name})"),
            Step::Where(condition) => {
                format!("where({})", Self { focus: "$this", ..self }.condition(condition))
            }
        }
    }

    fn condition(self, condition: &Condition) -> String {
        match condition {
            Condition::Constant(value) => value.to_string(),
            Condition::IsTrue(path) => self.path(path),
            Condition::Exists(path) => format!("{}.exists()", self.path(path)),
            Condition::Equals(path, literal) => format!("{} = {literal}", self.path(path)),
            Condition::Is(path, name) => format!("{} is {name}", self.path(path)),
            Condition::ResolvesTo(path, target) => {
                format!("{}.resolve() is {}", self.path(path), self.defs.type_name(*target))
            }
            Condition::Not(inner) => format!("({}).not()", self.condition(inner)),
            Condition::And(left, right) => {
                format!("({}) and ({})", self.condition(left), self.condition(right))
            }
            Condition::Or(left, right) => {
                format!("({}) or ({})", self.condition(left), self.condition(right))
            }
        }
    }
}

impl std::fmt::Display for Literal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Boolean(value) => write!(f, "{value}"),
            Self::Number(value) => f.write_str(&value.normalized().to_plain_string()),
            Self::Text(value) => write!(f, "'{}'", value.replace('\\', "\\\\").replace('\'', "\\'")),
        }
    }
}
