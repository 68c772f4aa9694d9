//! A SubscriptionTopic: which changes make an event, what a subscriber may filter by, and what comes along.

use super::criteria::{ChangeData, Criteria, CriteriaParser, Interaction, Side, parse_query};
use super::filters::AllowedFilter;
use super::path_criteria::{self, PathCriteria};
use super::{basic, member, object, objects, required_text, text, texts};
use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::packed::hash;
use crate::query::Environment;
use crate::query::text::QueryText;
use crate::resource::known_type;
use crate::{Error, Result};

const TYPE_ROOT: &str = "http://hl7.org/fhir/StructureDefinition/";
const CRITERIA_TOPIC_ROOT: &str = "urn:fhir-ext:topic:";

pub struct Topic {
    pub url: String,
    pub version: Option<String>,
    pub triggers: Vec<Trigger>,
    pub allowed_filters: Vec<AllowedFilter>,
}

pub struct Trigger {
    pub resource_type: TypeCode,
    pub interactions: Vec<Interaction>,
    /// The criteria for the previous and for the current version, each with the result to use when that version
    /// does not exist.
    previous: Option<(Criteria, bool)>,
    current: Option<(Criteria, bool)>,
    requires_both: bool,
    expression: Option<PathCriteria>,
}

/// The number that identifies a topic in a store: its column `key`.
pub fn url_hash(url: &str) -> i64 {
    hash::of(url.as_bytes())
}

/// The topic that a resource defines, in R4B's form.
pub fn definition_of(resource: Json) -> Result<Option<Jsonb>> {
    match resource.text("resourceType") {
        Some("SubscriptionTopic") => resource.to_jsonb().map(Some),
        Some("Basic") if basic::is_topic(resource) => basic::unwrapped(resource).to_jsonb().map(Some),
        _ => Ok(None),
    }
}

/// Whether two definitions of a topic give its subscribers the same events.
pub fn means_the_same(a: Json, b: Json) -> bool {
    let is_retired = |definition: Json| definition.text("status") == Some("retired");
    let elements = ["url", "version", "resourceTrigger", "canFilterBy", "notificationShape"];
    is_retired(a) == is_retired(b) && elements.iter().all(|element| a.get(element) == b.get(element))
}

/// The concrete types that a `resource` element names.
pub(super) fn types_named(definitions: &'static Definitions, url: &str) -> Result<Vec<TypeCode>> {
    match url.strip_prefix(TYPE_ROOT).unwrap_or(url) {
        name if name.contains([':', '/']) => Err(Error::unsupported(format!(
            "{} is a profile, and only resource types are watched",
            quoted(url)
        ))),
        name => definitions
            .resource_types_below(name)
            .map_or_else(|| known_type(definitions, name).map(|code| vec![code]), Ok),
    }
    .map_err(|error: Error| error.at("resource"))
}

impl Topic {
    /// A valid topic that this store cannot serve gives `0A000`.
    pub fn parse(definition: Json, environment: Environment) -> Result<Self> {
        let definitions = environment.registry.definitions;
        let (url, version) = (required_text(definition, "url")?.to_owned(), text(definition, "version")?);
        let (mut triggers, mut allowed_filters) = (Vec::new(), Vec::new());
        let mut parser = CriteriaParser::new(environment);
        for (position, trigger) in objects(definition, "resourceTrigger")?.into_iter().enumerate() {
            let parsed = required_text(trigger, "resource").and_then(|url| {
                let types = types_named(definitions, url)?;
                if let Some(text) = text(trigger, "fhirPathCriteria")? {
                    path_criteria::check(definitions, &types, text)
                        .map_err(|error| error.at("fhirPathCriteria"))?;
                }
                types
                    .into_iter()
                    .map(|code| Trigger::parse(code, trigger, &mut parser))
                    .collect::<Result<Vec<_>>>()
            });
            triggers.extend(parsed.map_err(|error| error.at(format_args!("resourceTrigger[{position}]")))?);
        }
        for (position, filter) in objects(definition, "canFilterBy")?.into_iter().enumerate() {
            parser.check_memory()?;
            let parsed = AllowedFilter::parse(definitions, filter);
            allowed_filters.push(parsed.map_err(|error| error.at(format_args!("canFilterBy[{position}]")))?);
        }
        if triggers.is_empty() {
            return Err(Error::unsupported("it has no resourceTrigger, and a store sees no other events"));
        }
        if text(definition, "status")? == Some("retired") {
            return Err(Error::unsupported("it is retired"));
        }
        Ok(Self { url, version: version.map(str::to_owned), triggers, allowed_filters })
    }

    pub fn types(&self) -> Vec<TypeCode> {
        let mut types: Vec<_> = self.triggers.iter().map(|trigger| trigger.resource_type).collect();
        types.sort_unstable();
        types.dedup();
        types
    }

    pub fn reads_other_resources(&self) -> bool {
        let criteria = self.triggers.iter().flat_map(|trigger| [&trigger.previous, &trigger.current]);
        criteria.flatten().any(|(criteria, _)| criteria.reads_other_resources())
    }

    pub fn fires(&self, change: &dyn ChangeData) -> Result<bool> {
        for trigger in &self.triggers {
            if trigger.resource_type == change.resource_type() && trigger.fires(change)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Trigger {
    fn parse(resource_type: TypeCode, trigger: Json, parser: &mut CriteriaParser) -> Result<Self> {
        parser.check_memory()?;
        let environment = parser.environment;
        let interaction = |code| match code {
            "create" => Ok(Interaction::Create),
            "update" => Ok(Interaction::Update),
            "delete" => Ok(Interaction::Delete),
            _ => Err(Error::invalid(format!(
                "supportedInteraction: {} is not create, update or delete",
                quoted(code)
            ))),
        };
        let mut codes = texts(trigger, "supportedInteraction")?;
        if codes.is_empty() {
            codes = vec!["create", "update", "delete"];
        }
        let query = object(trigger, "queryCriteria")?;
        let mut test = |side, result_key| {
            let otherwise = match text(query, result_key)? {
                Some("test-passes") => true,
                Some("test-fails") | None => false,
                Some(other) => {
                    let message = format!("{} is not test-passes or test-fails", quoted(other));
                    return Err(Error::invalid(message).at(result_key));
                }
            };
            let clauses = text(query, side)?.map(|text| parser.clauses(resource_type, text));
            Ok(clauses
                .transpose()
                .map_err(|error| error.at(side))?
                .map(|clauses| (Criteria::of(&clauses, environment), otherwise)))
        };
        let expression = text(trigger, "fhirPathCriteria")?.map(|text| {
            PathCriteria::compile(environment.registry.definitions, resource_type, text)
                .map_err(|error| error.at("fhirPathCriteria"))
        });
        Ok(Self {
            resource_type,
            interactions: codes.into_iter().map(interaction).collect::<Result<_>>()?,
            previous: test("previous", "resultForCreate")?,
            current: test("current", "resultForDelete")?,
            requires_both: member(query, "requireBoth", Kind::Bool, "true or false")?.and_then(Json::as_bool)
                == Some(true),
            expression: expression.transpose()?,
        })
    }

    /// Criteria that the new version must meet for a create or an update to fire the trigger.
    pub(super) fn necessary(&self) -> Option<&Criteria> {
        let (criteria, _) = self.current.as_ref()?;
        (self.requires_both || self.previous.is_none()).then_some(criteria)
    }

    fn fires(&self, change: &dyn ChangeData) -> Result<bool> {
        if !self.interactions.contains(&change.interaction()) {
            return Ok(false);
        }
        let passes = |(criteria, otherwise): &(Criteria, bool), side| {
            if change.has(side) { criteria.are_met(change, side) } else { Ok(*otherwise) }
        };
        let is_met = match (&self.previous, &self.current) {
            (None, None) => true,
            (Some(previous), None) => passes(previous, Side::Previous)?,
            (None, Some(current)) => passes(current, Side::Current)?,
            (Some(previous), Some(current)) if self.requires_both => {
                passes(current, Side::Current)? && passes(previous, Side::Previous)?
            }
            (Some(previous), Some(current)) => {
                passes(current, Side::Current)? || passes(previous, Side::Previous)?
            }
        };
        let Some(expression) = self.expression.as_ref().filter(|_| is_met) else { return Ok(is_met) };
        let document = |side| change.has(side).then(|| change.document(side)).transpose();
        expression.hold(change.document(change.focus())?, document(Side::Previous)?, document(Side::Current)?)
    }
}

/// The `notificationShape` of a type, as parameters of a search.
pub fn includes(definitions: &'static Definitions, definition: Json, resource_type: TypeCode) -> Vec<String> {
    let is_for_type = |shape: &Json| {
        let types = shape.text("resource").and_then(|url| types_named(definitions, url).ok());
        types.is_some_and(|types| types.contains(&resource_type))
    };
    let mut parameters = Vec::new();
    for shape in definition.list("notificationShape").filter(is_for_type) {
        for (element, name) in [("include", "_include"), ("revInclude", "_revinclude")] {
            // The guide writes a second step as `Encounter:patient&iterate=Patient.link`.
            for step in shape.list(element).filter_map(Json::as_str).flat_map(|text| text.split('&')) {
                let (label, value) = step.split_once('=').unwrap_or(("", step));
                let modifier = if label.ends_with("iterate") { ":iterate" } else { "" };
                parameters.push(format!("{name}{modifier}={}", value.replace('.', ":")));
            }
        }
    }
    parameters
}

/// The topic of the creates and updates that a query matches. Equal criteria give the same one.
pub struct CriteriaTopic {
    pub id: String,
    pub url: String,
    query: String,
}

impl CriteriaTopic {
    pub fn new(criteria: &str, base_url: &str) -> Result<Self> {
        // The worker reads it again, perhaps under another base URL, and must not fail then.
        QueryText::parse(criteria, "")?;
        let mut text = QueryText::parse(criteria, base_url)?;
        text.parameters.sort();
        text.parameters.dedup();
        let query = text.to_url("");
        let id = format!("criteria-{:016x}", hash::of(query.as_bytes()));
        Ok(Self { url: format!("{CRITERIA_TOPIC_ROOT}{id}"), id, query })
    }

    pub fn resource(&self, environment: Environment) -> Result<Jsonb> {
        if self.query.is_empty() {
            return Err(Error::invalid("expected a search, such as Observation?status=final"));
        }
        let search = parse_query(&self.query, environment)?;
        let trigger = |resource_type| {
            Tree::object([
                ("resource", environment.registry.definitions.type_name(resource_type).into()),
                ("supportedInteraction", Tree::Array(vec!["create".into(), "update".into()])),
                ("queryCriteria", Tree::object([("current", self.query.as_str().into())])),
            ])
        };
        let triggers = search.selections.iter().map(|selection| trigger(selection.resource_type));
        Tree::object([
            ("resourceType", "SubscriptionTopic".into()),
            ("id", self.id.as_str().into()),
            ("url", self.url.as_str().into()),
            ("status", "active".into()),
            ("resourceTrigger", Tree::Array(triggers.collect())),
        ])
        .to_jsonb()
    }
}
