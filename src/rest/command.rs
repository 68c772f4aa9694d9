//! A write request that has been validated, but not yet matched against the store.

use fhir_core::definitions::TypeCode;
use fhir_core::error::quoted;
use fhir_core::jsonb::Json;
use fhir_core::resource::{id_of, type_of};
use fhir_core::rest::bundle::Position;
use fhir_core::rest::patch::Patch;
use fhir_core::rest::precondition::Preconditions;
use fhir_core::rest::{Failure, Interaction, Method, Name, Payload, Request, Target};
use fhir_core::{Error, Result};

use crate::store::Store;
use crate::write::conditions::Criteria;

pub enum Action<'a> {
    Create(TypeCode, Json<'a>),
    Update(TypeCode, Json<'a>),
    Patch(Patch),
    Delete { allow_multiple: bool },
}

pub enum Subject {
    /// A new resource, from a create without a condition.
    New,
    Named(Name),
    Matching(Criteria),
}

pub struct Command<'a> {
    pub action: Action<'a>,
    pub subject: Subject,
    pub preconditions: Preconditions,
    /// Set for a Bundle's entry. Only those may have conditional references.
    pub position: Option<Position>,
    pub full_url: Option<&'a str>,
}

impl<'a> Command<'a> {
    pub fn new(action: Action<'a>, subject: Subject, preconditions: Preconditions) -> Self {
        Self { action, subject, preconditions, position: None, full_url: None }
    }

    pub fn of(store: &Store, request: &Request<'a>, interaction: Interaction) -> Result<Self> {
        let document = |code| {
            let Payload::Resource(document) = request.payload else {
                return Err(Error::invalid("the request needs a resource"));
            };
            let found = type_of(store.definitions(), document)?;
            if found != code {
                let [found, named] = [found, code].map(|code| store.type_name(code));
                return Err(Error::invalid(format!(
                    "resourceType: the resource has {found}, and the URL {named}"
                )));
            }
            Ok(document)
        };
        let subject = |code, target| match target {
            Target::Id(id) => Ok(Subject::Named((code, id))),
            Target::Matching => Criteria::of_type(store, code, &request.url).map(Subject::Matching),
        };
        // A precondition that was silently ignored would allow the very write that it was meant to stop.
        if request.if_none_exist.is_some() && !matches!(interaction, Interaction::Create(_)) {
            return Err(Error::invalid("ifNoneExist applies only to a create"));
        }
        let (action, subject) = match (interaction, &request.payload) {
            (Interaction::Create(_), _) if request.preconditions.if_match.is_some() => {
                return Err(Error::invalid("ifMatch does not apply to a create"));
            }
            (Interaction::Create(code), _) => {
                return Self::create(store, document(code)?, request.if_none_exist.as_deref());
            }
            (Interaction::Update(code, target), _) => {
                let document = document(code)?;
                if let Target::Id(id) = &target {
                    check_same_id(id_of(document)?.unwrap_or_default(), id, "the URL")?;
                }
                (Action::Update(code, document), subject(code, target)?)
            }
            (Interaction::Patch(code, target), Payload::Patch(text)) => {
                (Action::Patch(Patch::parse(text)?), subject(code, target)?)
            }
            (Interaction::Patch(code, target), Payload::MergePatch(changes)) => {
                (Action::Patch(Patch::merging(*changes)), subject(code, target)?)
            }
            (Interaction::Patch(..), _) => return Err(Error::invalid("the request needs a JSON Patch")),
            (Interaction::Delete(code, target), _) => {
                (Action::Delete { allow_multiple: false }, subject(code, target)?)
            }
            _ => return Err(Error::unsupported("a Bundle cannot be an entry of another")),
        };
        Ok(Self::new(action, subject, request.preconditions.clone()))
    }

    pub fn create(store: &Store, document: Json<'a>, if_none_exist: Option<&str>) -> Result<Self> {
        let code = type_of(store.definitions(), document)?;
        let criteria = if_none_exist.map(|text| Criteria::of_type(store, code, text)).transpose()?;
        let subject = criteria.map_or(Subject::New, Subject::Matching);
        Ok(Self::new(Action::Create(code, document), subject, Preconditions::default()))
    }

    pub fn method(&self) -> Method {
        match self.action {
            Action::Create(..) => Method::Post,
            Action::Update(..) => Method::Put,
            Action::Patch(_) => Method::Patch,
            Action::Delete { .. } => Method::Delete,
        }
    }

    pub fn document(&self) -> Option<Json<'a>> {
        match self.action {
            Action::Create(_, document) | Action::Update(_, document) => Some(document),
            _ => None,
        }
    }

    pub fn criteria(&self) -> Option<&Criteria> {
        if let Subject::Matching(criteria) = &self.subject { Some(criteria) } else { None }
    }

    /// Names the entry in an error.
    pub fn locate(&self, failure: impl Into<Failure>) -> Failure {
        match self.position {
            Some(position) => failure.into().at(position),
            None => failure.into(),
        }
    }
}

pub fn check_same_id(own: &str, expected: &str, source: &str) -> Result<()> {
    if own == expected {
        return Ok(());
    }
    let own = if own.is_empty() { "none".to_owned() } else { quoted(own) };
    Err(Error::invalid(format!("id: the resource has {own}, and {source} {}", quoted(expected))))
}
