//! Turns one parsed value into resources: itself, or the entries of a Bundle that only carries them.

use std::collections::HashMap;

use memchr::memchr_iter;

use super::frame::Value;
use super::references::{self, DeferredReference, Element};
use super::{Record, Sink, identity};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::jsonb::Tree;
use crate::resource::Resource;
use crate::{Error, Result, interrupt, limits};

/// `Type/id` by `fullUrl`; None where entries that differ share one.
type Targets = HashMap<String, Option<String>>;

/// A Bundle that a server held as a resource stays one, whatever its type.
pub fn whole(
    definitions: &'static Definitions,
    prefix: &str,
    value: Value,
    tree: Tree,
    sink: &mut dyn Sink,
) -> Result<()> {
    deliver(definitions, tree, format!("{prefix}line {}", value.line), &Targets::new(), sink)
}

pub fn value(
    definitions: &'static Definitions,
    prefix: &str,
    value: Value,
    mut tree: Tree,
    sink: &mut dyn Sink,
) -> Result<()> {
    let origin = format!("{prefix}line {}", value.line);
    let bundle_type =
        (text(&tree, "resourceType") == Some("Bundle")).then(|| text(&tree, "type").unwrap_or_default());
    match bundle_type {
        Some("transaction" | "batch" | "collection" | "searchset") => {}
        whole => {
            if let Some(other) = whole.filter(|name| !matches!(*name, "document" | "message")) {
                sink.note(format!(
                    "{origin}: a Bundle of type {} is stored whole, not unpacked",
                    quoted(other)
                ));
            }
            return deliver(definitions, tree, origin, &Targets::new(), sink);
        }
    }
    let entries = match tree.remove("entry") {
        None => return Ok(()),
        Some(Tree::Array(entries)) => entries,
        Some(_) => return sink.invalid(Error::invalid("Bundle.entry is not an array").at(origin)),
    };
    if let Err(error) = limits::check_entries(entries.len()) {
        return sink.invalid(error.at(origin));
    }

    let mut bundle = Bundle { entries: &entries, fingerprint: None, conditions: 0 };
    let plans: Vec<_> = entries.iter().map(|entry| bundle.plan(entry)).collect();
    let targets = targets(&entries, &plans);
    let conditions = bundle.conditions;
    let mut lines = Lines { value, offset: 0 };
    let mut others = 0;
    for (index, (mut entry, plan)) in entries.into_iter().zip(plans).enumerate() {
        interrupt::check();
        let origin = format!("{prefix}line {}, entry[{index}]", lines.of(&entry));
        match (plan, entry.remove("resource")) {
            (Err(error), _) => sink.invalid(error.at(origin))?,
            (Ok(Plan::Store { new_id }), Some(mut resource)) => {
                if let Some(id) = new_id {
                    resource.set("id", id);
                }
                deliver(definitions, resource, origin, &targets, sink)?;
            }
            _ => others += 1,
        }
    }
    if others > 0 {
        sink.note(format!("{origin}: entries passed over as reads, search outcomes or empty: {others}"));
    }
    if conditions > 0 {
        sink.note(format!(
            "{origin}: entries stored by id, whatever their request's condition: {conditions}"
        ));
    }
    Ok(())
}

fn deliver(
    definitions: &'static Definitions,
    mut tree: Tree,
    origin: String,
    targets: &Targets,
    sink: &mut dyn Sink,
) -> Result<()> {
    let mut deferred_references = Vec::new();
    references::rewrite(&mut tree, &mut |element, text| {
        let target = find_target(targets, element, text);
        if target.is_none() && element == Element::Reference && DeferredReference::parse(text).is_some() {
            deferred_references.push(text.to_owned());
        }
        target
    });
    match to_resource(definitions, tree) {
        Ok(mut resource) => {
            resource.origin = Some(origin);
            sink.resource(Record { resource, deferred_references })
        }
        Err(error) => sink.invalid(error.at(origin)),
    }
}

fn to_resource(definitions: &'static Definitions, mut tree: Tree) -> Result<Resource> {
    if tree.get("id").is_none() {
        let id = identity::from_content(&tree)?;
        tree.set("id", id);
    }
    Resource::new(definitions, tree.to_jsonb()?)
}

fn find_target(targets: &Targets, element: Element, text: &str) -> Option<String> {
    if text.starts_with("urn:") {
        return targets.get(text)?.clone();
    }
    if element == Element::AttachmentUrl || targets.is_empty() {
        return None;
    }
    let (url, version) = identity::without_version(text);
    Some(format!("{}{version}", targets.get(url)?.as_ref()?))
}

fn targets(entries: &[Tree], plans: &[Result<Plan>]) -> Targets {
    let mut targets = Targets::with_capacity(entries.len());
    for (entry, plan) in entries.iter().zip(plans) {
        if let (Ok(Plan::Store { new_id }), Some(url), Some(resource)) =
            (plan, text(entry, "fullUrl"), entry.get("resource"))
            && let Some(resource_type) = text(resource, "resourceType")
            && let Some(id) = new_id.as_deref().or(text(resource, "id"))
        {
            let target = Some(format!("{resource_type}/{id}"));
            let known = targets.entry(url.to_owned()).or_insert_with(|| target.clone());
            if *known != target {
                *known = None;
            }
        }
    }
    targets
}

enum Plan {
    /// Without a new id, the resource has its own or gets one from its content.
    Store {
        new_id: Option<String>,
    },
    PassOver,
}

struct Bundle<'a> {
    entries: &'a [Tree<'a>],
    fingerprint: Option<String>,
    conditions: usize,
}

impl Bundle<'_> {
    fn plan(&mut self, entry: &Tree) -> Result<Plan> {
        if !matches!(entry, Tree::Object(_)) || text(entry, "resourceType").is_some() {
            return Err(Error::invalid(
                "an entry must be an object that has its resource under \"resource\"",
            ));
        }
        let request = |key| text(entry.get("request")?, key);
        let url = request("url").unwrap_or_default();
        let path = url.split('?').next().unwrap_or_default();
        let method = request("method").map(str::to_ascii_uppercase);
        match method.as_deref() {
            Some("GET" | "HEAD") => return Ok(Plan::PassOver),
            None | Some("POST" | "PUT") if !path.contains('$') && !path.ends_with("_search") => {}
            None | Some("POST" | "PUT" | "DELETE" | "PATCH") => {
                let request = quoted(format!("{} {url}", method.unwrap_or_default()).trim());
                return Err(Error::unsupported(format!(
                    "import only stores resources, and cannot do {request}"
                )));
            }
            Some(other) => {
                return Err(Error::invalid(format!("request.method {} is unknown", quoted(other))));
            }
        }
        let Some(resource) = entry.get("resource") else {
            return method.map_or(Ok(Plan::PassOver), |_| Err(Error::invalid("the entry has no resource")));
        };
        if entry.get("search").and_then(|search| text(search, "mode")) == Some("outcome") {
            return Ok(Plan::PassOver);
        }

        let search = Some(url).filter(|url| url.contains('?')).or(request("ifNoneExist"));
        if search.or(request("ifMatch")).or(request("ifNoneMatch")).is_some() {
            self.conditions += 1;
        }
        if resource.get("id").is_some() {
            return Ok(Plan::Store { new_id: None });
        }
        let resource_type = text(resource, "resourceType").unwrap_or_default();
        let full_url = text(entry, "fullUrl");
        let given = identity::from_url(url, resource_type)
            .or_else(|| identity::from_urn(full_url?))
            .or_else(|| identity::from_url(full_url?, resource_type));
        let new_id = match (given, search, full_url) {
            (Some(id), ..) => Some(id.to_owned()),
            (None, Some(search), _) => {
                let criteria = search.split_once('?').map_or(search, |(_, criteria)| criteria);
                Some(identity::from_text(&format!("{resource_type}?{criteria}")))
            }
            (None, None, Some(name)) => Some(identity::from_text(&format!("{} {name}", self.fingerprint()?))),
            (None, None, None) => None,
        };
        Ok(Plan::Store { new_id })
    }

    /// Tells apart Bundles that use the same local names for different things.
    fn fingerprint(&mut self) -> Result<&str> {
        if self.fingerprint.is_none() {
            let parts: Result<String> = self.entries.iter().map(identity::from_content).collect();
            self.fingerprint = Some(identity::from_text(&parts?));
        }
        Ok(self.fingerprint.as_deref().unwrap_or_default())
    }
}

/// Finds the lines of a Bundle's entries, in order, from where their keys lie in its text.
struct Lines<'a> {
    value: Value<'a>,
    offset: usize,
}

impl Lines<'_> {
    fn of(&mut self, entry: &Tree) -> usize {
        if let Tree::Object(members) = entry.get("resource").unwrap_or(entry) {
            let start = self.value.text.as_ptr().addr();
            let offsets = members.iter().filter_map(|(key, _)| key.as_ptr().addr().checked_sub(start));
            if let Some(passed) = offsets.min().and_then(|first| self.value.text.get(self.offset..first)) {
                self.value.line += memchr_iter(b'\n', passed).count();
                self.offset += passed.len();
            }
        }
        self.value.line
    }
}

fn text<'a>(tree: &'a Tree, key: &str) -> Option<&'a str> {
    tree.get(key)?.as_str()
}
