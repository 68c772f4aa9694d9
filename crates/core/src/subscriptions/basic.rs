//! A topic in the Backport guide's `Basic` form, where each element is an extension.

use crate::jsonb::{Json, Tree};

const PREFIXES: [&str; 2] = [
    "http://hl7.org/fhir/4.3/StructureDefinition/extension-SubscriptionTopic.",
    "http://hl7.org/fhir/5.0/StructureDefinition/extension-SubscriptionTopic.",
];
const REPEATING: [&str; 9] = [
    "resourceTrigger",
    "eventTrigger",
    "canFilterBy",
    "notificationShape",
    "supportedInteraction",
    "modifier",
    "comparator",
    "include",
    "revInclude",
];

pub fn is_topic(basic: Json) -> bool {
    basic.get("code").into_iter().flat_map(|code| code.list("coding")).any(|coding| {
        coding.text("code") == Some("SubscriptionTopic")
            && coding.text("system").is_some_and(|system| system.starts_with("http://hl7.org/fhir/"))
    })
}

/// The elements that the extensions stand for. The document's depth must have been checked.
pub fn unwrapped(basic: Json<'_>) -> Tree<'_> {
    let extensions = basic.list("extension").chain(basic.list("modifierExtension"));
    members(extensions.filter_map(|extension| Some((element_name(extension.text("url")?)?, extension))))
}

fn element_name(url: &str) -> Option<&str> {
    PREFIXES.iter().find_map(|prefix| url.strip_prefix(prefix))?.rsplit('.').next()
}

fn members<'a>(extensions: impl Iterator<Item = (&'a str, Json<'a>)>) -> Tree<'a> {
    let mut object = Tree::Object(Vec::new());
    for (name, extension) in extensions {
        let value = match extension.entries().find(|(key, _)| key.starts_with("value")) {
            Some((_, value)) => Tree::from(value),
            None => members(parts(extension).into_iter()),
        };
        match object.get_mut(name) {
            Some(Tree::Array(values)) => values.push(value),
            _ if REPEATING.contains(&name) => object.set(name, Tree::Array(vec![value])),
            _ => object.set(name, value),
        }
    }
    object
}

fn parts(extension: Json<'_>) -> Vec<(&str, Json<'_>)> {
    let named = extension.list("extension").filter_map(|part| Some((part.text("url")?, part)));
    named.map(|(url, part)| (element_name(url).unwrap_or(url), part)).collect()
}
