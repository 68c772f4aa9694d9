//! `_include` and `_revinclude`, in rounds: each takes the resources that the one before added.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::references::ReferenceTargets;
use super::resolve::Resolver;
use crate::definitions::{SearchType, TypeCode};
use crate::packed::hash::Key;
use crate::packed::{Packed, ValueSource};
use crate::params::reference::{Form, FoundResources, Reference};
use crate::predicate::{Predicate, Row, references_of};
use crate::query::results::Include;
use crate::registry::Parameter;
use crate::{Error, Result};

pub const MAX_INCLUDED: usize = 100_000;
pub const MAX_ITERATIONS: usize = 100;

/// The key and version of each match, by type.
pub type Matches = BTreeMap<TypeCode, HashMap<Key, i32>>;

pub struct Included {
    values: Vec<u8>,
    version: i32,
    is_past: bool,
}

impl Included {
    pub fn row(&self) -> Row<'_> {
        Row { values: &self.values, version: self.version, is_past: self.is_past }
    }
}

/// The resources to include, and a warning if the iterations were cut short.
pub fn collect(
    rules: &[Include],
    matches: &Matches,
    resolver: &Resolver,
) -> Result<(Vec<Included>, Option<String>)> {
    let mut found = Found { matches, seen: HashSet::new(), rows: Vec::new() };
    let mut round = Round::new(rules.iter().collect(), resolver);
    for (resource_type, keys) in matches {
        resolver.data.scan(*resource_type, &Predicate::keys(keys.keys().copied()), &mut |row| {
            round.note(row.packed())
        })?;
    }
    for _ in 0..=MAX_ITERATIONS {
        let known = found.rows.len();
        round.fetch(&mut found)?;
        round = Round::new(rules.iter().filter(|rule| rule.iterates).collect(), resolver);
        if found.rows.len() == known || round.rules.is_empty() {
            return Ok((found.rows, None));
        }
        found.rows[known..].iter().try_for_each(|included| round.note(included.row().packed()))?;
    }
    let warning =
        format!(":iterate stopped after {MAX_ITERATIONS} rounds, so included resources may be missing");
    Ok((found.rows, Some(warning)))
}

struct Found<'a> {
    matches: &'a Matches,
    seen: HashSet<(TypeCode, Key, i32)>,
    rows: Vec<Included>,
}

impl Found<'_> {
    fn add(&mut self, row: Row) -> Result<()> {
        let (resource_type, key) = (row.packed().resource_type, row.packed().key());
        let is_match = self.matches.get(&resource_type).and_then(|keys| keys.get(&key)) == Some(&row.version);
        if !is_match && self.seen.insert((resource_type, key, row.version)) {
            self.rows.push(Included {
                values: row.values.to_vec(),
                version: row.version,
                is_past: row.is_past,
            });
        }
        if self.rows.len() > MAX_INCLUDED {
            return Err(Error::limit(format!("the search includes more than {MAX_INCLUDED} resources"))
                .with_hint("Ask for smaller pages with _count, or search for the included type itself."));
        }
        Ok(())
    }
}

struct Round<'r, 'a> {
    rules: Vec<&'r Include>,
    resolver: &'r Resolver<'a>,
    /// What the noted resources point to, by the type that is wanted.
    forward: BTreeMap<TypeCode, ReferenceTargets>,
    versioned: BTreeSet<(TypeCode, Key, i32)>,
    /// The noted resources, by type, for reverse rules.
    noted: BTreeMap<TypeCode, FoundResources>,
}

impl<'r, 'a> Round<'r, 'a> {
    fn new(rules: Vec<&'r Include>, resolver: &'r Resolver<'a>) -> Self {
        Self { rules, resolver, forward: BTreeMap::new(), versioned: BTreeSet::new(), noted: BTreeMap::new() }
    }

    fn parameters(&self, rule: &Include, source_type: TypeCode) -> Result<Vec<Arc<Parameter>>> {
        if let Some(parameter) = &rule.parameter {
            return Ok(vec![parameter.clone()]);
        }
        let index = self.resolver.registry.type_index(source_type)?;
        Ok(index.parameters.iter().filter(|p| p.search_type() == SearchType::Reference).cloned().collect())
    }

    fn note(&mut self, resource: Packed) -> Result<()> {
        let (resource_type, own_base) = (resource.resource_type, self.resolver.own_base());
        for rule in self.rules.clone() {
            if rule.is_reverse && rule.target.is_none_or(|target| target == resource_type) {
                let url_slot = self.resolver.registry.type_index(resource_type)?.own_url_slot();
                self.noted
                    .entry(resource_type)
                    .or_insert_with(|| FoundResources::new(own_base))
                    .add(resource, url_slot)?;
            } else if !rule.is_reverse && rule.source_type.is_none_or(|source| source == resource_type) {
                for parameter in self.parameters(rule, resource_type)? {
                    self.note_targets(&parameter, rule.target, resource);
                }
                if rule.follows_all {
                    resource.references().for_each(|reference| self.note_literal(reference, None));
                }
            }
        }
        Ok(())
    }

    fn note_targets(&mut self, parameter: &Parameter, only: Option<TypeCode>, resource: Packed) {
        for reference in references_of(&parameter.sources, resource) {
            self.note_literal(reference, only);
            if let Form::Url { version, url } = reference.form
                && parameter.holds_canonicals()
            {
                for target in parameter.targets().into_iter().filter(|t| only.is_none_or(|only| only == *t)) {
                    self.forward.entry(target).or_default().add_canonical(url, version);
                }
            }
        }
    }

    fn note_literal(&mut self, reference: Reference, only: Option<TypeCode>) {
        if let Some((target, key)) = reference.local_target(self.resolver.own_base())
            && let Form::Literal { version, .. } = reference.form
            && only.is_none_or(|only| only == target)
        {
            // This store's versions count from 1. Any other text is a version of another server.
            match std::str::from_utf8(version).ok().and_then(|text| text.parse().ok()) {
                Some(version @ 1..) => _ = self.versioned.insert((target, key, version)),
                _ => self.forward.entry(target).or_default().add(target, key),
            }
        }
    }

    /// Includes the versions that references name.
    ///
    /// Versions count without gaps. So one that is older than the current version and is not found is a
    /// deletion, or was erased, or is hidden by a policy, and nothing takes its place. A higher number was never
    /// given here, as in data from another server, and stands for the current version.
    fn fetch_versions(&self, found: &mut Found) -> Result<()> {
        let data = self.resolver.data;
        let mut highest_unfound: BTreeMap<TypeCode, HashMap<Key, i32>> = BTreeMap::new();
        for &(target, key, version) in &self.versioned {
            let mut is_past = false;
            data.past_version(target, key, version, &mut |row| {
                is_past = true;
                found.add(row)
            })?;
            if !is_past {
                highest_unfound.entry(target).or_default().insert(key, version);
            }
        }
        for (target, versions) in highest_unfound {
            data.scan(target, &Predicate::keys(versions.keys().copied()), &mut |row| {
                let is_meant = versions.get(&row.packed().key()).is_some_and(|named| row.version <= *named);
                if is_meant { found.add(row) } else { Ok(()) }
            })?;
        }
        Ok(())
    }

    fn fetch(mut self, found: &mut Found) -> Result<()> {
        let Resolver { data, registry, .. } = self.resolver;
        self.fetch_versions(found)?;
        for (target, named) in &self.forward {
            data.scan(*target, &named.predicate(*target, registry)?, &mut |row| found.add(row))?;
        }
        for (target, noted) in std::mem::take(&mut self.noted) {
            let noted = Arc::new(noted);
            for rule in self
                .rules
                .iter()
                .filter(|rule| rule.is_reverse && rule.target.is_none_or(|only| only == target))
            {
                let source_types = rule
                    .source_type
                    .map_or_else(|| registry.definitions.resource_types().collect(), |t| vec![t]);
                for source_type in source_types {
                    let parameters = self.parameters(rule, source_type)?;
                    let leading_here =
                        parameters.iter().filter(|parameter| parameter.targets().contains(&target));
                    let sources: Arc<[ValueSource]> =
                        leading_here.flat_map(|p| p.sources.iter().copied()).collect();
                    if !sources.is_empty() {
                        data.scan(source_type, &noted.pointed_to_by(&sources), &mut |row| found.add(row))?;
                    }
                }
            }
        }
        Ok(())
    }
}
