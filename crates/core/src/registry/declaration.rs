//! Reading a SearchParameter resource, and refusing an active one that cannot work.

use super::type_index::{Selector, indexable_types, location_of};
use crate::definitions::{ComponentDefinition, Definitions, ParameterDefinition, SearchType, TypeCode};
use crate::error::quoted;
use crate::fhirpath::selection::{Branch, Selection};
use crate::fhirpath::{Dialect, Environment, Expression, Types};
use crate::jsonb::{Json, Jsonb, Kind};
use crate::resource::known_type;
use crate::{Error, Result, interrupt};

const MAX_COMPONENTS: usize = 16;
const MAX_CODE_BYTES: usize = 64;

/// Names to which a query gives a meaning of its own.
const RESERVED: &str = "_id _lastUpdated _text _content _list _in _has _type _filter _sort _include _revinclude _page \
    _count _total _summary _elements _contained _containedType _query _format _pretty";

/// The search type and targets of the parameter that a composite's component names.
pub type Component = (SearchType, Vec<TypeCode>);

/// What a SearchParameter adds to the built-in ones.
#[derive(Default)]
pub struct Declaration {
    pub code: String,
    pub status: String,
    /// For each base type on which it is active and differs from the built-in one.
    pub definitions: Vec<(TypeCode, ParameterDefinition)>,
    /// The base types on which a search by this code gets an error that names the status.
    pub inactive_on: Vec<TypeCode>,
}

impl Declaration {
    /// `component` finds a parameter by its canonical URL.
    pub fn read(
        definitions: &'static Definitions,
        resource: Json,
        component: &mut dyn FnMut(&str) -> Result<Option<Component>>,
    ) -> Result<Self> {
        let [code, status] = ["code", "status"].map(|key| resource.text(key).unwrap_or_default());
        if status != "active" {
            return Ok(Self::inactive(definitions, resource, code, status));
        }
        let mut declaration = Self { code: code.to_owned(), status: status.to_owned(), ..Self::default() };
        let url = resource.text("url").unwrap_or_default();
        if RESERVED.split(' ').any(|name| name == code)
            && url.starts_with("http://hl7.org/fhir/SearchParameter/")
        {
            return Ok(declaration);
        }
        if is_published_erratum(definitions, resource, url, code) {
            return Ok(declaration);
        }
        let check_own_code = || check_code(code).map_err(|error| error.at("code"));
        // Guides restate these two for their types, which is all that may be done with them.
        if !matches!(code, "_id" | "_lastUpdated") {
            check_own_code()?;
        }
        let bases = types_in(definitions, resource, "base")?;
        if bases.is_empty() {
            return Err(Error::invalid("base: an active parameter needs at least one resource type"));
        }
        let (search_type, targets) = kind_of(definitions, resource)?;
        let expression = constrained(definitions, resource)?;
        let components = components_of(resource, search_type, component)?;
        let written = ParameterDefinition {
            code: code.to_owned(),
            url: url.to_owned(),
            search_type,
            expression,
            targets,
            components,
        };
        for base in bases {
            interrupt::check();
            let built_in = definitions.parameters(base).iter().find(|known| known.code == code);
            // Published restatements often leave the targets out, or list those of all their bases.
            let restates = |known: &ParameterDefinition| {
                known.targets.iter().all(|target| written.targets.contains(target))
                    && (resource.get("target").is_none()
                        || known.url == url
                        || known.targets == written.targets)
                    && selects_the_same(definitions, base, known, &written)
            };
            if !built_in.is_some_and(restates) {
                check_own_code()?;
                check_processing_mode(definitions, resource, code)?;
                declaration.definitions.push((base, checked(definitions, base, written.clone())?));
            }
        }
        Ok(declaration)
    }

    /// Nothing is refused in a parameter that is not in use.
    fn inactive(definitions: &'static Definitions, resource: Json, code: &str, status: &str) -> Self {
        let mut bases =
            check_code(code).and_then(|()| types_in(definitions, resource, "base")).unwrap_or_default();
        bases.retain(|base| definitions.parameters(*base).iter().all(|known| known.code != code));
        let status = status.chars().take(MAX_CODE_BYTES).collect();
        Self { code: code.to_owned(), status, definitions: Vec::new(), inactive_on: bases }
    }

    /// A stored SearchParameter as a composite's component.
    pub fn component(definitions: &'static Definitions, resource: Json) -> Result<Component> {
        kind_of(definitions, resource)
    }
}

/// Looks among the parameters of `likely` first, since reading all the types takes milliseconds.
pub fn built_in_component(definitions: &'static Definitions, likely: Json, url: &str) -> Option<Component> {
    let likely = likely.list("base").filter_map(|name| definitions.resource_type(name.as_str()?));
    let is_official = url.starts_with("http://hl7.org/fhir/");
    let mut all = likely
        .chain(definitions.resource_types())
        .take_while(|_| is_official)
        .flat_map(|code| definitions.parameters(code));
    all.find(|known| known.url == url).map(|known| (known.search_type, known.targets.clone()))
}

/// Whether it is HL7's own text of a built-in parameter that we correct. Storing that keeps the correction.
fn is_published_erratum(definitions: &'static Definitions, resource: Json, url: &str, code: &str) -> bool {
    let parts = [resource].into_iter().chain(resource.list("component"));
    let written = [code].into_iter().chain(parts.map(|part| part.text("expression").unwrap_or_default()));
    resource.text("version") == Some(definitions.release())
        && definitions
            .as_published(url)
            .is_some_and(|published| written.eq(published.iter().map(String::as_str)))
}

fn required<'a>(parent: Json<'a>, key: &str) -> Result<&'a str> {
    let text = parent.text(key).filter(|text| !text.trim().is_empty());
    text.ok_or_else(|| Error::invalid(format!("{key}: an active parameter needs one, as a string")))
}

/// The expression, made to select nothing in a resource that fails R5's `constraint`.
fn constrained(definitions: &'static Definitions, resource: Json) -> Result<String> {
    let expression = required(resource, "expression")?;
    if resource.get("constraint").is_none() || !definitions.has_element("SearchParameter", "constraint") {
        return Ok(expression.to_owned());
    }
    let constraint = required(resource, "constraint")?;
    Expression::compile(&Environment::new(definitions, Dialect::Search, Types::Unknown), constraint)
        .map_err(|error| error.at("constraint"))?;
    Ok(format!("({expression}\n).where(%resource.where({constraint}\n).exists())"))
}

/// To index such a parameter by the normal rules would give other answers than its author meant.
fn check_processing_mode(definitions: &'static Definitions, resource: Json, code: &str) -> Result<()> {
    let usual = if code == "phonetic" { "phonetic" } else { "normal" };
    match resource.text("processingMode") {
        Some(mode) if mode != usual && definitions.has_element("SearchParameter", "processingMode") => Err(
            Error::unsupported(format!("processingMode: {} is not supported for this code", quoted(mode)))
                .with_hint("Use normal, or phonetic with the code phonetic."),
        ),
        _ => Ok(()),
    }
}

fn check_code(code: &str) -> Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    if code.len() > MAX_CODE_BYTES
        || !code.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        || !code.bytes().all(is_plain)
    {
        return Err(Error::invalid(format!("{} cannot be the name of a parameter", quoted(code)))
            .with_hint("Use up to 64 letters, digits, hyphens and underscores, and start with a letter."));
    }
    if RESERVED.split(' ').any(|name| name == code) {
        return Err(Error::invalid(format!("{code} is reserved")));
    }
    Ok(())
}

/// The concrete types that a list of names covers, sorted.
fn types_in(definitions: &'static Definitions, resource: Json, key: &str) -> Result<Vec<TypeCode>> {
    if resource.get(key).is_some_and(|list| list.kind() != Kind::Array) {
        return Err(Error::invalid("expected an array").at(key));
    }
    let mut types = Vec::new();
    for (position, name) in resource.list(key).enumerate() {
        let at = |error: Error| error.at(format_args!("{key}[{position}]"));
        let name = name.as_str().ok_or_else(|| at(Error::invalid("expected a string")))?;
        match definitions.resource_types_below(name) {
            Some(below) => types.extend(below),
            None => types.push(known_type(definitions, name).map_err(at)?),
        }
        types.sort_unstable();
        types.dedup();
    }
    Ok(types)
}

fn kind_of(definitions: &'static Definitions, resource: Json) -> Result<Component> {
    use SearchType::{Composite, Date, Number, Quantity, Reference, Special, String, Token, Uri};
    const ALL: [SearchType; 9] = [Number, Date, String, Token, Reference, Composite, Quantity, Uri, Special];
    let name = required(resource, "type")?;
    let search_type = ALL.into_iter().find(|known| known.name() == name).ok_or_else(|| {
        Error::invalid(format!("type: unknown search type {}", quoted(name)))
            .suggesting(name, ALL.map(SearchType::name))
    })?;
    let mut targets = types_in(definitions, resource, "target")?;
    if search_type != Reference && !targets.is_empty() {
        return Err(Error::invalid(format!("target: only a reference has targets, and this is a {name}")));
    }
    if search_type == Reference && targets.is_empty() {
        targets.extend(definitions.resource_types());
    }
    Ok((search_type, targets))
}

fn components_of(
    resource: Json,
    search_type: SearchType,
    find: &mut dyn FnMut(&str) -> Result<Option<Component>>,
) -> Result<Vec<ComponentDefinition>> {
    match (search_type == SearchType::Composite, resource.list("component").count()) {
        (false, 0) | (true, 2..=MAX_COMPONENTS) => {}
        (false, _) => return Err(Error::invalid("component: only a composite has components")),
        (true, _) => {
            return Err(Error::invalid(format!("component: a composite needs 2 to {MAX_COMPONENTS}")));
        }
    }
    let mut read = |component: Json| {
        let canonical = required(component, "definition")?;
        let (search_type, targets) =
            find(canonical.split('|').next().unwrap_or(canonical))?.ok_or_else(|| {
                Error::invalid(format!("definition: no parameter has the URL {}", quoted(canonical)))
                    .with_hint("Store that SearchParameter first, or in the same statement.")
            })?;
        if matches!(search_type, SearchType::Composite | SearchType::Special | SearchType::Boundary) {
            return Err(Error::invalid(format!(
                "definition: a {} cannot be a component",
                search_type.name()
            )));
        }
        Ok(ComponentDefinition {
            search_type,
            expression: required(component, "expression")?.to_owned(),
            targets,
        })
    };
    let components = resource.list("component").enumerate();
    components
        .map(|(at, component)| read(component).map_err(|error| error.at(format_args!("component[{at}]"))))
        .collect()
}

/// The definition as it is to be indexed on one base type.
fn checked(
    definitions: &'static Definitions,
    base: TypeCode,
    mut definition: ParameterDefinition,
) -> Result<ParameterDefinition> {
    let type_name = definitions.type_name(base);
    let search_type = definition.search_type;
    if search_type == SearchType::Special {
        return Err(Error::unsupported("type: a custom parameter cannot be special"));
    }
    let no_part = || Error::invalid(format!("expression: no part of it starts at the base {type_name}"));
    let branches = match Selector::compile(definitions, base, &definition)? {
        Selector::Branches(branches) if branches.is_empty() => return Err(no_part()),
        Selector::Branches(branches) => branches,
        Selector::Whole(whole, parts) => {
            whole.expression().mistake().map_err(|error| error.at(location_of(None)))?;
            if whole.arm_types().next().is_none() {
                return Err(no_part());
            }
            check_evaluated(search_type, &whole).map_err(|error| error.at(location_of(None)))?;
            for (position, (part, component)) in parts.iter().zip(&definition.components).enumerate() {
                check_evaluated(component.search_type, part)
                    .map_err(|error| error.at(location_of(Some(position))))?;
            }
            let empty = Jsonb::parse(format!(r#"{{"resourceType":"{type_name}"}}"#).as_bytes())?;
            whole.evaluate(empty.root(), &parts).map_err(|error| error.at(location_of(None)))?;
            return Ok(definition);
        }
    };
    if search_type != SearchType::Composite {
        check_results(
            search_type,
            branches.iter().map(|(branch, _)| branch).collect(),
            &mut definition.expression,
        )
        .map_err(|error| error.at(location_of(None)))?;
    }
    for (position, component) in definition.components.iter_mut().enumerate() {
        let parts = branches.iter().flat_map(|(_, components)| &components[position].1).collect();
        check_results(component.search_type, parts, &mut component.expression)
            .map_err(|error| error.at(location_of(Some(position))))?;
    }
    Ok(definition)
}

/// An expression that selects extensions is made to select their values, as published parameters expect.
fn check_results(search_type: SearchType, branches: Vec<&Branch>, expression: &mut String) -> Result<()> {
    if branches.is_empty() {
        return Err(Error::invalid("it selects nothing"));
    }
    if branches.iter().all(|branch| branch.result_types() == ["Extension"]) {
        *expression = format!("({expression}\n).value");
        return Ok(());
    }
    let indexable = indexable_types(search_type);
    branches.iter().try_for_each(|branch| {
        check_indexable(&quoted(&branch.text), &branch.result_types(), search_type, &indexable)
    })
}

fn check_evaluated(search_type: SearchType, selection: &Selection) -> Result<()> {
    selection.expression().mistake()?;
    if let Some((name, _)) = selection.expression().outside_calls().first() {
        return Err(Error::unsupported(format!(
            "{name}() cannot be indexed: its value is not in the resource"
        )));
    }
    let arms: Vec<_> = selection.arm_types().collect();
    if arms.is_empty() {
        return Err(Error::invalid("it selects nothing"));
    }
    // Only a plain expression can pack a resource that lies inside another.
    let mut indexable = indexable_types(search_type);
    indexable.retain(|name| *name != "Resource");
    let what = if arms.len() == 1 { "its result" } else { "a part of its union" };
    let mut known = arms.iter().flatten().filter(|types| !types.contains(&"Extension"));
    match search_type {
        SearchType::Composite => Ok(()),
        _ => known.try_for_each(|types| check_indexable(what, types, search_type, &indexable)),
    }
}

fn check_indexable(what: &str, types: &[&str], search_type: SearchType, indexable: &[&str]) -> Result<()> {
    if types.iter().any(|name| indexable.contains(name)) {
        return Ok(());
    }
    let (types, kind) = (types.join(" or "), search_type.name());
    Err(Error::invalid(format!("{what} is of the type {types}, which a {kind} parameter cannot index"))
        .with_hint(format!("It can index {}.", indexable.join(", "))))
}

/// Whether two definitions give the same answers, however they are spelled.
pub(super) fn means_the_same(
    definitions: &'static Definitions,
    base: TypeCode,
    a: &ParameterDefinition,
    b: &ParameterDefinition,
) -> bool {
    a.targets == b.targets && selects_the_same(definitions, base, a, b)
}

fn selects_the_same(
    definitions: &'static Definitions,
    base: TypeCode,
    a: &ParameterDefinition,
    b: &ParameterDefinition,
) -> bool {
    // The order of the arms counts, since a custom definition's slots follow it.
    let shape = |definition: &ParameterDefinition| {
        let mut shape = Vec::new();
        for branch in Selection::compile(definitions, base, &definition.expression).ok()?.branches()? {
            shape.push((definition.search_type, branch.text.clone(), branch.target));
            for component in &definition.components {
                let parts = branch.relative(&component.expression).ok()??;
                shape.extend(parts.into_iter().map(|part| (component.search_type, part.text, part.target)));
            }
        }
        Some(shape)
    };
    (a.search_type, &a.expression, &a.components) == (b.search_type, &b.expression, &b.components)
        || matches!((shape(a), shape(b)), (Some(a), Some(b)) if a == b)
}
