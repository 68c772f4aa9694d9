//! The end of a chain: one parameter with its modifier or `_filter` operator, and its values.

use std::sync::Arc;

use super::clause::{Chain, Hierarchy, lookup, targets_of};
use super::criterion::Criterion;
use super::membership::MemberList;
use super::values::{Values, ignores_case, is_boolean};
use super::{Clause, Environment, ParameterError, Parsed, modifier};
use crate::definitions::{SearchType, TypeCode};
use crate::error::quoted;
use crate::limits::QUERY_MEMORY;
use crate::memory::Budget;
use crate::packed::{Tag, hash};
use crate::params::expansion::{Concepts, Relation};
use crate::params::full_text::TextQuery;
use crate::params::reference::{Identified, Targets};
use crate::params::string::{Mode, Strings};
use crate::params::syntax::{self, Prefix};
use crate::params::token::{CodeTexts, Codes, MimeBelow, Texts, TypedIdentifier};
use crate::params::{Present, Unequal, ValueTest, any_of, composite, date, plain_test, uri};
use crate::predicate::Predicate;
use crate::registry::Parameter;
use crate::resource::{Literal, is_id};
use crate::{Error, Result, interrupt};

/// The system names that `_filter` predefines.
const SYSTEM_NAMES: [(&str, &str); 4] = [
    ("loinc", "http://loinc.org"),
    ("snomed", "http://snomed.info/sct"),
    ("rxnorm", "http://www.nlm.nih.gov/research/umls/rxnorm"),
    ("ucum", crate::ucum::UCUM_SYSTEM),
];

/// For a criterion that is put to one type only.
pub(super) fn build(
    criterion: &Criterion,
    resource_type: TypeCode,
    environment: Environment,
) -> Parsed<Clause> {
    build_from(&Values::of(criterion), resource_type, environment, Budget::start(&QUERY_MEMORY))
}

pub(super) fn build_from(
    values: &Values,
    resource_type: TypeCode,
    environment: Environment,
    budget: Budget,
) -> Parsed<Clause> {
    let Criterion { code, modifier, operator, value, .. } = values.criterion;
    if values.has_empty {
        return Err(Error::invalid("one of the values is empty")
            .with_hint(r"Write \, for a comma inside a value.")
            .into());
    }
    if matches!(code.as_str(), "_text" | "_content" | "_list") {
        if let Some(other) =
            modifier.as_deref().or(operator.as_deref().filter(|name| !matches!(*name, "eq" | "co")))
        {
            return Err(modifier::unsupported(other, code, &[]).into());
        }
        return match code.as_str() {
            "_list" => lists(values, resource_type, environment),
            _ => {
                values.words(|| Ok(Clause::Text(Arc::new(TextQuery::parse(&values.texts, code == "_text")?))))
            }
        };
    }
    let definitions = environment.registry.definitions;
    if code == "_in" && definitions.searches_membership() {
        let members = members(values, environment)?;
        return match modifier.as_deref().or(operator.as_deref()) {
            None => Ok(members),
            Some("eq" | "re") if modifier.is_none() => Ok(members),
            Some("not") => Ok(members.negated()),
            Some(other) => Err(modifier::unsupported(other, code, &["not"]).into()),
        };
    }
    let parameter = lookup(code, resource_type, environment)?;
    let leaf = Leaf { parameter, resource_type, environment, values, budget };
    let build = || match (operator, modifier) {
        (Some(operator), None) => leaf.operate(operator, value),
        (Some(_), Some(_)) => Err(Error::invalid("a filter takes operators, not modifiers").into()),
        (None, modifier) => leaf.modified(modifier.as_deref(), &values.texts),
    };
    let follows_reference = leaf.parameter.search_type() == SearchType::Reference
        && match modifier.as_deref() {
            Some("below") => !leaf.parameter.holds_canonicals(),
            other => matches!(other, Some("above" | "in" | "not-in")),
        };
    if follows_reference {
        return build();
    }
    values.tested_on(
        &leaf.parameter,
        modifier.as_deref().and_then(|name| definitions.resource_type(name)),
        build,
    )
}

fn lists(values: &Values, resource_type: TypeCode, environment: Environment) -> Parsed<Clause> {
    let is_current = |value: &&&str| value.starts_with('$') || value.starts_with(r"\$");
    let current = values.texts.iter().filter(is_current);
    let mut parts = current
        .map(|value| current_list(&syntax::unescape(value)?, resource_type, environment))
        .collect::<Parsed<Vec<_>>>()?;
    let stored = |value: &&str| {
        let name = syntax::unescape(value)?;
        MemberList::new(environment.registry.definitions, "List", name.strip_prefix("List/").unwrap_or(&name))
    };
    let member_lists =
        values.member_lists(|| values.texts.iter().filter(|v| !is_current(v)).map(stored).collect())?;
    parts.extend((!member_lists.is_empty()).then_some(Clause::List(member_lists)));
    Ok(Clause::any(parts))
}

fn members(values: &Values, environment: Environment) -> Result<Clause> {
    let Environment { registry, base_url, .. } = environment;
    let parse = || {
        let mut member_lists = Vec::new();
        for value in &values.texts {
            member_lists.extend(MemberList::named(
                registry.definitions,
                &syntax::unescape(value)?,
                base_url,
            )?);
        }
        Ok(member_lists)
    };
    values.member_lists(parse).map(Clause::List)
}

/// The specification leaves a current list's members to the server. Ours go by their status.
fn current_list(name: &str, resource_type: TypeCode, environment: Environment) -> Parsed<Clause> {
    const NAMES: [&str; 4] =
        ["$current-problems", "$current-medications", "$current-allergies", "$current-drug-allergies"];
    const HOLDS: (&str, &str) = ("verification-status:not", "refuted,entered-in-error");
    const NOT_TAKEN: &str = "not-taking,on-hold,on-hold-as-directed,on-hold-not-as-directed,\
        stopped,stopped-as-directed,stopped-not-as-directed";
    let definitions = environment.registry.definitions;
    let criteria: &[(&str, &str)] = match (name, definitions.type_name(resource_type)) {
        // Where it has an adherence, its status is only that of the record.
        ("$current-medications", name @ "MedicationStatement")
            if definitions.has_element(name, "adherence") =>
        {
            &[("status", "recorded"), ("adherence:not", NOT_TAKEN)]
        }
        ("$current-problems", "Condition") => &[("clinical-status", "active,recurrence,relapse"), HOLDS],
        ("$current-medications", "MedicationRequest" | "MedicationStatement") => &[("status", "active")],
        ("$current-allergies", "AllergyIntolerance") => &[("clinical-status", "active"), HOLDS],
        ("$current-drug-allergies", "AllergyIntolerance") => {
            &[("clinical-status", "active"), HOLDS, ("category", "medication")]
        }
        _ if NAMES.contains(&name) => return Ok(Clause::Local(Predicate::any(Vec::new()))),
        _ => {
            return Err(Error::invalid(format!("unknown current list {}", quoted(name)))
                .suggesting(name, NAMES)
                .into());
        }
    };
    let built = criteria
        .iter()
        .map(|(name, value)| build(&*Criterion::parse(name, value)?, resource_type, environment));
    built.collect::<Parsed<_>>().map(Clause::all)
}

struct Leaf<'a> {
    parameter: Arc<Parameter>,
    resource_type: TypeCode,
    environment: Environment<'a>,
    values: &'a Values<'a>,
    budget: Budget,
}

impl Leaf<'_> {
    fn holds(&self, test: Box<dyn ValueTest>) -> Clause {
        Clause::Local(Predicate::values(self.parameter.search_type(), self.parameter.sources.clone(), test))
    }

    fn present(&self, value: &str) -> Result<Clause> {
        let present = match self.parameter.code() {
            "_id" => Clause::all(Vec::new()),
            _ => self.holds(Box::new(Present(self.parameter.search_type()))),
        };
        match value {
            "true" => Ok(present),
            "false" => Ok(present.negated()),
            _ => Err(syntax::malformed(value, "true or false")),
        }
    }

    fn plain(&self, values: &[&str]) -> Result<Clause> {
        let context = self.environment.values();
        Ok(match self.parameter.search_type() {
            SearchType::Token if self.parameter.code() == "_id" => {
                let ids =
                    values.iter().map(|value| syntax::unescape(value.strip_prefix('|').unwrap_or(value)));
                Clause::Local(Predicate::keys(ids.map(|id| Ok(hash::key(&id?))).collect::<Result<Vec<_>>>()?))
            }
            SearchType::Token => self.holds(Box::new(self.codes(values)?)),
            SearchType::String if self.parameter.code() == "phonetic" => {
                self.strings(Mode::Phonetic, values)?
            }
            SearchType::Composite => {
                let components = &self.parameter.definition.components;
                self.holds(any_of(values, |value| composite::Tuple::parse(value, components, context))?)
            }
            search_type => self.holds(plain_test(search_type, values, context)?),
        })
    }

    fn codes(&self, values: &[&str]) -> Result<Codes> {
        let is_truth = |value: &&str| matches!(value.rsplit('|').next(), Some("true" | "false"));
        if is_boolean(&self.parameter)
            && let Some(other) = values.iter().find(|value| !is_truth(value))
        {
            return Err(syntax::malformed(other, "true or false"));
        }
        let codes = Codes::parse(values)?;
        Ok(if ignores_case(&self.parameter) { codes } else { codes.case_sensitive() })
    }

    fn strings(&self, mode: Mode, values: &[&str]) -> Result<Clause> {
        Ok(self.holds(Box::new(Strings::parse(mode, values)?)))
    }

    fn concepts(&self, relation: Relation, values: &[&str]) -> Result<Clause> {
        Ok(Clause::Terminology(self.parameter.clone(), Arc::new(Concepts::parse(relation, values)?)))
    }

    fn modified(&self, modifier: Option<&str>, values: &[&str]) -> Parsed<Clause> {
        use SearchType::{Composite, Reference, String, Token, Uri};
        let Some(modifier) = modifier else { return Ok(self.plain(values)?) };
        let (search_type, context) = (self.parameter.search_type(), self.environment.values());
        let is_id = self.parameter.code() == "_id";
        if !is_id && self.environment.registry.definitions.added_modifiers(search_type).contains(&modifier) {
            return Ok(self.modified_as_added(modifier, values)?);
        }
        Ok(match (search_type, modifier) {
            (Composite, _) => return Err(modifier::unsupported(modifier, "a composite", &[]).into()),
            (_, "missing") => {
                Clause::any(values.iter().map(|v| Ok(self.present(v)?.negated())).collect::<Result<_>>()?)
            }
            (Token, "not") => self.plain(values)?.negated(),
            _ if is_id => return Err(modifier::unsupported(modifier, "_id", &["not", "missing"]).into()),
            (String, "exact") => self.strings(Mode::Exact, values)?,
            (String, "contains") => self.strings(Mode::Contains, values)?,
            (Token, "text") => self.holds(Box::new(Texts::parse(values)?)),
            (Token, "of-type") if self.parameter.selects("Identifier") => {
                self.holds(any_of(values, TypedIdentifier::parse)?)
            }
            (Token, "in") => self.concepts(Relation::In, values)?,
            (Token, "not-in") => self.concepts(Relation::In, values)?.negated(),
            (Token, "below") if self.parameter.holds_mime_types => {
                self.holds(any_of(values, MimeBelow::parse)?)
            }
            (Token, "below") => self.concepts(Relation::Below, values)?,
            (Token, "above") => self.concepts(Relation::Above, values)?,
            (Uri, "below") => self.holds(Box::new(uri::Uris::parse(uri::Mode::Below, values)?)),
            (Uri, "above") => self.holds(Box::new(uri::Uris::parse(uri::Mode::Above, values)?)),
            (Reference, "identifier") => {
                self.holds(Box::new(Identified(Codes::parse(values)?.case_sensitive())))
            }
            (Reference, "below") if self.parameter.holds_canonicals() => {
                self.holds(Box::new(Targets::parse(values, None, context)?.by_version_start()))
            }
            (Reference, "below" | "above") => Clause::any(
                values
                    .iter()
                    .map(|value| self.hierarchy(value, modifier == "below"))
                    .collect::<Result<_>>()?,
            ),
            (Reference, name) if name.starts_with(char::is_uppercase) => {
                let only = targets_of(&self.parameter, Some(name), self.environment)?[0];
                self.holds(Box::new(Targets::parse(values, Some(only), context)?))
            }
            _ => {
                let known: &[&str] = match search_type {
                    String => &["missing", "exact", "contains"],
                    Token => &["missing", "not", "text", "in", "not-in", "below", "above"],
                    Uri => &["missing", "below", "above"],
                    Reference => &["missing", "identifier", "below", "above"],
                    _ => &["missing"],
                };
                return Err(
                    modifier::unsupported(modifier, &format!("this {}", search_type.name()), known).into()
                );
            }
        })
    }

    /// The modifiers that came after R4.
    fn modified_as_added(&self, modifier: &str, values: &[&str]) -> Result<Clause> {
        Ok(match (self.parameter.search_type(), modifier) {
            (SearchType::Token, "code-text") => self.holds(Box::new(CodeTexts::parse(values)?)),
            (SearchType::Uri, "contains") => self.holds(Box::new(uri::Fragments::parse(values)?)),
            (SearchType::Reference, "in") => {
                let members = members(self.values, self.environment)?;
                let targets = self.parameter.targets().into_iter().map(|code| (code, members.clone()));
                Clause::Chain(Arc::new(Chain {
                    parameter: self.parameter.clone(),
                    targets: targets.collect(),
                }))
            }
            (SearchType::Reference, "not-in") => self.modified_as_added("in", values)?.negated(),
            (search_type, _) => {
                let name = search_type.name();
                return Err(Error::unsupported(format!(":{modifier} on a {name} is not supported")));
            }
        })
    }

    fn hierarchy(&self, value: &str, goes_down: bool) -> Result<Clause> {
        interrupt::check();
        self.budget.check()?;
        let Environment { registry, base_url, .. } = self.environment;
        let (types, id) = match is_id(value) {
            true => (self.parameter.targets(), value),
            false => {
                Literal::local(registry.definitions, value, base_url).map(|l| (vec![l.type_code], l.id))?
            }
        };
        let mut trees = Vec::new();
        let mut flat = Vec::new();
        for target_type in types {
            let index = registry.type_index(target_type)?;
            let own = (target_type == self.resource_type).then_some(&self.parameter);
            let usual = ["partof", "part-of", "parent"].into_iter().filter_map(|code| index.built_in(code));
            match own.into_iter().chain(usual).find(|parent| parent.targets().contains(&target_type)) {
                Some(parent) => {
                    // The store may have replaced it, or turned it off.
                    let parent = lookup(parent.code(), target_type, self.environment)
                        .map_err(|(ParameterError::Unknown(error) | ParameterError::Bad(error))| error)?;
                    let (parameter, parent, id) = (self.parameter.clone(), parent, id.to_owned());
                    trees.push(Clause::Hierarchy(Arc::new(Hierarchy {
                        parameter,
                        target_type,
                        parent,
                        id,
                        goes_down,
                    })));
                }
                None => flat.push(format!("{}/{id}", registry.definitions.type_name(target_type))),
            }
        }
        if trees.is_empty() {
            return Err(Error::unsupported("its targets form no hierarchy to search above or below"));
        }
        trees.push(self.plain(&flat.iter().map(String::as_str).collect::<Vec<_>>())?);
        Ok(Clause::any(trees))
    }

    fn operate(&self, operator: &str, text: &str) -> Parsed<Clause> {
        use SearchType::{Composite, Date, Number, Quantity, Reference, Special, String, Token, Uri};
        let (search_type, context) = (self.parameter.search_type(), self.environment.values());
        let value = match search_type {
            String => syntax::escape(text),
            Composite => {
                let mut types = self.parameter.definition.components.iter().map(|part| part.search_type);
                let parts =
                    text.split('$').map(|part| with_named_systems(part, types.next().unwrap_or(String)));
                parts.collect::<Vec<_>>().join("$")
            }
            _ => with_named_systems(text, search_type),
        };
        let values = &[value.as_str()];
        let unequal = |tag, equal| self.holds(Box::new(Unequal { search_type, tag, equal }));
        let dates =
            |relation| Ok::<_, Error>(self.holds(Box::new(date::Comparison::new(relation, text, context)?)));
        Ok(match (search_type, operator) {
            (_, "pr") => self.present(text)?,
            (String, "eq") => self.strings(Mode::Whole, values)?,
            (String, "ne") => unequal(Tag::STRING, Box::new(Strings::parse(Mode::Whole, values)?)),
            (String, "co") => self.strings(Mode::Contains, values)?,
            (String, "sw") => self.strings(Mode::Start, values)?,
            (String, "ew") => self.strings(Mode::End, values)?,
            (String, "gt") => self.strings(Mode::Greater, values)?,
            (String, "ge") => self.strings(Mode::GreaterOrEqual, values)?,
            (String, "lt") => self.strings(Mode::Less, values)?,
            (String, "le") => self.strings(Mode::LessOrEqual, values)?,
            (Date | Number | Quantity, _) if Prefix::named(operator).is_some() => {
                self.plain(&[&format!("{operator}{value}")])?
            }
            (Date, "co") => dates(date::Relation::Contains)?,
            (Date, "po") => dates(date::Relation::Overlaps)?,
            (Number | Quantity, "co") => self.plain(&[&format!("eq{value}")])?,
            (SearchType::Narrative | SearchType::Boundary, "eq" | "co") => self.plain(values)?,
            (Token | Uri | Reference | Composite | Special, "eq") | (Reference, "re") => {
                self.plain(values)?
            }
            (Token, "ne") if self.parameter.code() == "_id" => self.plain(values)?.negated(),
            (Token, "ne") => unequal(Tag::TOKEN, Box::new(self.codes(values)?)),
            (Uri, "ne") => unequal(Tag::URI, plain_test(Uri, values, context)?),
            (Reference, "ne") => unequal(Tag::REFERENCE, plain_test(Reference, values, context)?),
            (Composite, "ne") => unequal(
                Tag::TUPLE,
                Box::new(composite::Tuple::parse(&value, &self.parameter.definition.components, context)?),
            ),
            (Token, "ss") => self.modified(Some("below"), values)?,
            (Token, "sb") => self.modified(Some("above"), values)?,
            (Token, "in") => self.modified(Some("in"), values)?,
            (Token, "ni") => self.modified(Some("not-in"), values)?,
            _ => {
                return Err(Error::invalid(format!(
                    "a {} has no operator {}",
                    search_type.name(),
                    quoted(operator)
                ))
                .into());
            }
        })
    }
}

/// Escapes a filter's value between its bars, and spells out a predefined name in the system's place.
fn with_named_systems(text: &str, search_type: SearchType) -> String {
    let system_position = usize::from(search_type == SearchType::Quantity);
    let fields = text.split('|').enumerate().map(|(position, field)| {
        let is_system = position == system_position && text.contains('|');
        let named = SYSTEM_NAMES.iter().find(|(name, _)| is_system && *name == field);
        syntax::escape(named.map_or(field, |(_, system)| system))
    });
    fields.collect::<Vec<_>>().join("|")
}
