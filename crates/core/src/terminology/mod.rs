//! The codes that `:in`, `:below` and `:above` stand for, from the ValueSets and CodeSystems in the store.

mod expand;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use crate::error::quoted;
use crate::jsonb::{Json, Jsonb};
use crate::params::expansion::{Concepts, Relation};
use crate::params::token::Codes;
use crate::params::uri::Uri;
use crate::predicate::{Predicate, Resources, with_url};
use crate::registry::Registry;
use crate::resource::{Literal, known_type};
use crate::{Error, Result, interrupt};

/// The resource types that codes are expanded from.
pub const TYPES: [&str; 2] = ["CodeSystem", "ValueSet"];

const MAX_IMPORT_DEPTH: usize = 32;

/// Some of one system's codes: those listed, or all but those.
#[derive(Clone, Default)]
struct SystemCodes {
    listed: HashSet<String>,
    is_complement: bool,
}

impl SystemCodes {
    fn only(listed: HashSet<String>) -> Self {
        Self { listed, is_complement: false }
    }

    fn holds(&self, code: &str) -> bool {
        self.listed.contains(code) != self.is_complement
    }

    fn combine(mut self, other: &Self, operation: fn(bool, bool) -> bool) -> Self {
        // If only the codes that `other` lists can change, edit the set in place. A ValueSet with thousands of
        // small rules would otherwise copy it for each.
        if [false, true].into_iter().all(|held| operation(held, other.is_complement) == held) {
            for code in &other.listed {
                match operation(self.holds(code), !other.is_complement) != self.is_complement {
                    true => self.listed.insert(code.clone()),
                    false => self.listed.remove(code),
                };
            }
            return self;
        }
        let is_complement = operation(self.is_complement, other.is_complement);
        let differs = |code: &&String| operation(self.holds(code), other.holds(code)) != is_complement;
        Self { listed: self.listed.union(&other.listed).filter(differs).cloned().collect(), is_complement }
    }
}

const UNION: fn(bool, bool) -> bool = |a, b| a || b;
const INTERSECTION: fn(bool, bool) -> bool = |a, b| a && b;
const DIFFERENCE: fn(bool, bool) -> bool = |a, b| a && !b;

#[derive(Clone, Default)]
struct CodeSet(HashMap<String, SystemCodes>);

impl CodeSet {
    fn of(system: &str, part: SystemCodes) -> Self {
        Self(HashMap::from([(system.to_owned(), part)]))
    }

    fn combine(mut self, other: &Self, operation: fn(bool, bool) -> bool) -> Self {
        if !operation(true, false) {
            self.0.retain(|system, _| other.0.contains_key(system));
        }
        for (system, part) in &other.0 {
            interrupt::check();
            let own = self.0.remove(system).unwrap_or_default();
            self.0.insert(system.clone(), own.combine(part, operation));
        }
        self
    }
}

/// A CodeSystem's hierarchy, in both directions.
#[derive(Default)]
struct ConceptHierarchy {
    children: HashMap<String, Vec<String>>,
    /// Lists every concept, even one without a parent.
    parents: HashMap<String, Vec<String>>,
}

impl ConceptHierarchy {
    fn of(code_system: Json) -> Self {
        let mut hierarchy = Self::default();
        let mut pending: Vec<(Option<&str>, Json)> =
            code_system.list("concept").map(|concept| (None, concept)).collect();
        while let Some((parent, concept)) = pending.pop() {
            interrupt::check();
            let Some(code) = concept.text("code") else { continue };
            hierarchy.parents.entry(code.to_owned()).or_default();
            parent.into_iter().for_each(|parent| hierarchy.link(parent, code));
            for property in concept.list("property") {
                match (property.text("code"), property.text("valueCode")) {
                    (Some("parent" | "subsumedBy"), Some(parent)) => hierarchy.link(parent, code),
                    (Some("child"), Some(child)) => hierarchy.link(code, child),
                    _ => {}
                }
            }
            pending.extend(concept.list("concept").map(|child| (Some(code), child)));
        }
        hierarchy
    }

    fn link(&mut self, parent: &str, child: &str) {
        self.children.entry(parent.to_owned()).or_default().push(child.to_owned());
        self.parents.entry(child.to_owned()).or_default().push(parent.to_owned());
    }

    /// A code with all its descendants or all its ancestors.
    fn closure(&self, code: &str, relation: Relation) -> HashSet<String> {
        let edges = if relation == Relation::Above { &self.parents } else { &self.children };
        let mut found = HashSet::new();
        let mut pending = vec![code];
        while let Some(code) = pending.pop() {
            if found.insert(code.to_owned()) {
                pending.extend(edges.get(code).into_iter().flatten().map(String::as_str));
            }
        }
        found
    }
}

pub struct Terminology<'a> {
    data: &'a dyn Resources,
    registry: &'a Registry,
    base_url: &'a str,
    hierarchies: HashMap<(String, String), Rc<ConceptHierarchy>>,
    value_sets: HashMap<(String, String), Rc<CodeSet>>,
}

impl<'a> Terminology<'a> {
    pub fn new(data: &'a dyn Resources, registry: &'a Registry, base_url: &'a str) -> Self {
        Self { data, registry, base_url, hierarchies: HashMap::new(), value_sets: HashMap::new() }
    }

    pub fn codes(mut self, concepts: &Concepts) -> Result<Codes> {
        let mut set = CodeSet::default();
        for (first, second) in &concepts.names {
            let named = match concepts.relation {
                Relation::In => self.value_set(first, second, 0)?,
                relation if first.is_empty() => Rc::new(self.in_any_system(second, relation)?),
                relation => Rc::new(CodeSet::of(
                    first,
                    SystemCodes::only(self.hierarchy(first, "")?.closure(second, relation)),
                )),
            };
            set = set.combine(&named, UNION);
        }
        let mut codes = Codes::default();
        for (system, part) in &set.0 {
            match part.is_complement {
                true => codes.add_system(system, part.listed.iter().map(String::as_str)),
                false => part.listed.iter().for_each(|code| codes.add_code(system, code)),
            }
        }
        Ok(codes.sorted())
    }

    /// The relatives of a code in each stored CodeSystem that defines it.
    fn in_any_system(&mut self, code: &str, relation: Relation) -> Result<CodeSet> {
        let Self { data, registry, .. } = *self;
        let resource_type = known_type(registry.definitions, "CodeSystem")?;
        let slot = registry.type_index(resource_type)?.own_url_slot();
        let mut systems = HashSet::new();
        data.scan_slot(resource_type, &Predicate::ALWAYS, slot, &mut |row| {
            let urls = slot.into_iter().flat_map(|slot| row.packed().values(slot)).filter_map(Uri::of);
            systems.extend(urls.map(|uri| String::from_utf8_lossy(uri.url).into_owned()));
            Ok(())
        })?;
        let mut set = CodeSet::default();
        for system in systems {
            let hierarchy = ConceptHierarchy::of(self.find("CodeSystem", &system, "")?.root());
            if hierarchy.parents.contains_key(code) {
                set.0.insert(system, SystemCodes::only(hierarchy.closure(code, relation)));
            }
        }
        if set.0.is_empty() {
            return Err(Error::invalid(format!("no stored CodeSystem has the code {}", quoted(code)))
                .with_hint("Store its CodeSystem first."));
        }
        Ok(set)
    }

    /// By canonical URL, taking the highest version unless one is named, or else by reference.
    fn find(&self, type_name: &str, url: &str, version: &str) -> Result<Jsonb> {
        let Self { data, registry, base_url, .. } = *self;
        let resource_type = known_type(registry.definitions, type_name)?;
        let mut best = None;
        if let Some(slot) = registry.type_index(resource_type)?.own_url_slot() {
            data.scan_slot(
                resource_type,
                &with_url(slot, vec![(url.into(), version.into())]),
                Some(slot),
                &mut |row| {
                    let version =
                        row.packed().values(slot).find_map(Uri::of).map(|uri| version_order(uri.version));
                    best = best.take().max(Some((version, row.packed().id().into_owned())));
                    Ok(())
                },
            )?;
        }
        let literal = Literal::parse(registry.definitions, url).filter(|literal| {
            literal.type_code == resource_type && literal.is_local(base_url) && version.is_empty()
        });
        let id = best.map(|(_, id)| id).or(literal.map(|literal| literal.id.to_owned()));
        id.map_or(Ok(None), |id| data.read(resource_type, &id))?.ok_or_else(|| {
            let name = if version.is_empty() { url.to_owned() } else { format!("{url}|{version}") };
            Error::invalid(format!("unknown {type_name} {}", quoted(&name)))
                .with_hint(format!("Store that {type_name} first."))
        })
    }

    fn hierarchy(&mut self, system: &str, version: &str) -> Result<Rc<ConceptHierarchy>> {
        let name = (system.to_owned(), version.to_owned());
        if let Some(known) = self.hierarchies.get(&name) {
            return Ok(known.clone());
        }
        let code_system = self.find("CodeSystem", system, version)?;
        if code_system.root().text("content") == Some("not-present") {
            return Err(Error::unsupported(format!(
                "the stored CodeSystem {} lists no concepts",
                quoted(system)
            )));
        }
        Ok(self.hierarchies.entry(name).or_insert(Rc::new(ConceptHierarchy::of(code_system.root()))).clone())
    }

    fn value_set(&mut self, url: &str, version: &str, depth: usize) -> Result<Rc<CodeSet>> {
        let name = (url.to_owned(), version.to_owned());
        if let Some(known) = self.value_sets.get(&name) {
            return Ok(known.clone());
        }
        if depth > MAX_IMPORT_DEPTH {
            let message = format!(
                "ValueSet {} imports itself, or through more than {MAX_IMPORT_DEPTH} others",
                quoted(url)
            );
            return Err(Error::limit(message));
        }
        let value_set = self.find("ValueSet", url, version)?;
        let set = match (
            value_set.root().get("expansion").and_then(whole_expansion),
            value_set.root().get("compose"),
        ) {
            (Some(set), _) => set,
            (None, Some(compose)) => {
                let mut set = CodeSet::default();
                for (key, operation) in [("include", UNION), ("exclude", DIFFERENCE)] {
                    for rule in compose.list(key) {
                        set = set.combine(&self.rule(rule, depth)?, operation);
                    }
                }
                set
            }
            (None, None) => {
                return Err(Error::invalid(format!(
                    "ValueSet {} has no compose and no whole expansion",
                    quoted(url)
                )));
            }
        };
        Ok(self.value_sets.entry(name).or_insert(Rc::new(set)).clone())
    }

    /// One `include` or `exclude`: the codes that meet all of its conditions.
    fn rule(&mut self, rule: Json, depth: usize) -> Result<CodeSet> {
        let mut set = None;
        if let Some(system) = rule.text("system") {
            let listed: HashSet<_> =
                rule.list("concept").filter_map(|c| c.text("code")).map(str::to_owned).collect();
            let mut part = SystemCodes { is_complement: rule.get("concept").is_none(), listed };
            for filter in rule.list("filter") {
                part = part.combine(
                    &self.filtered(system, rule.text("version").unwrap_or(""), filter)?,
                    INTERSECTION,
                );
            }
            set = Some(CodeSet::of(system, part));
        }
        for import in rule.list("valueSet").filter_map(Json::as_str) {
            let (url, version) = import.split_once('|').unwrap_or((import, ""));
            let imported = self.value_set(url, version, depth + 1)?;
            set = Some(set.map_or_else(|| (*imported).clone(), |set| set.combine(&imported, INTERSECTION)));
        }
        Ok(set.unwrap_or_default())
    }

    fn filtered(&mut self, system: &str, version: &str, filter: Json) -> Result<SystemCodes> {
        let [property, operation, value] =
            ["property", "op", "value"].map(|key| filter.text(key).unwrap_or(""));
        let mut closure =
            |relation| Ok::<_, Error>(self.hierarchy(system, version)?.closure(value, relation));
        let listed = || value.split(',').map(str::to_owned).collect();
        Ok(match (property, operation) {
            ("concept" | "code", "is-a") => SystemCodes::only(closure(Relation::Below)?),
            ("concept" | "code", "descendent-of") => SystemCodes::only(
                closure(Relation::Below)?.into_iter().filter(|code| code != value).collect(),
            ),
            ("concept" | "code", "child-of") => SystemCodes::only(
                self.hierarchy(system, version)?.children.get(value).into_iter().flatten().cloned().collect(),
            ),
            ("concept" | "code", "descendent-leaf") => {
                let mut below = closure(Relation::Below)?;
                let hierarchy = self.hierarchy(system, version)?;
                below.retain(|code| code != value && !hierarchy.children.contains_key(code));
                SystemCodes::only(below)
            }
            ("concept" | "code", "is-not-a") => {
                SystemCodes { listed: closure(Relation::Below)?, is_complement: true }
            }
            ("concept" | "code", "generalizes") => SystemCodes::only(closure(Relation::Above)?),
            ("concept" | "code", "=") => SystemCodes::only(HashSet::from([value.to_owned()])),
            ("concept" | "code", "in" | "not-in") => {
                SystemCodes { listed: listed(), is_complement: operation == "not-in" }
            }
            _ => {
                let filter = quoted(&format!("{property} {operation}"));
                return Err(Error::unsupported(format!("the ValueSet filter {filter} is not supported"))
                    .with_hint("Store the ValueSet with its expansion."));
            }
        })
    }
}

/// The codes of an expansion, unless it is one page of a longer one.
fn whole_expansion(expansion: Json) -> Option<CodeSet> {
    let mut set = CodeSet::default();
    let mut count = 0;
    let mut pending: Vec<Json> = expansion.list("contains").collect();
    while let Some(entry) = pending.pop() {
        count += 1;
        if let Some((system, code)) = entry.text("system").zip(entry.text("code")) {
            set.0.entry(system.to_owned()).or_default().listed.insert(code.to_owned());
        }
        pending.extend(entry.list("contains"));
    }
    let number =
        |key| expansion.get(key).and_then(Json::as_number_text).and_then(|text| text.parse::<u64>().ok());
    let is_whole =
        number("offset").unwrap_or(0) == 0 && number("total").map_or(count > 0, |total| total <= count);
    is_whole.then_some(set)
}

/// Orders 1.10 after 1.9.
fn version_order(version: &[u8]) -> Vec<(usize, Vec<u8>)> {
    version
        .split(|byte| *byte == b'.')
        .map(|part| (part.iter().take_while(|b| b.is_ascii_digit()).count(), part.to_vec()))
        .collect()
}
