//! The store with a transaction Bundle's planned writes laid over it, so that conditions can search the result before
//! anything is written.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::entries;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::{self, Key, SlotAddress, Term};
use fhir_core::packed::lookups::CandidateLookups;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::resource::{Resource, with_meta};
use fhir_core::rest::Name;
use fhir_core::search::resolve::{Expansions, Resolver, Scope};
use fhir_core::search::{StoreReader, check_step_size};

use crate::search::reader::SnapshotReader;
use crate::store::Store;
use crate::write::conditions::Criteria;
use crate::{pg, settings};

/// The version of a resource that is not written yet.
const UNWRITTEN: i32 = 0;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match {
    pub name: Name,
    /// `None` for a resource of the draft.
    pub version: Option<i32>,
}

#[derive(Default)]
pub struct Draft {
    /// The stored resources that the planned writes delete or replace.
    hidden: HashSet<(TypeCode, Key)>,
    by_type: RefCell<HashMap<TypeCode, ResourcesOfType>>,
}

/// The resources of one type. Their values are extracted when a search first asks for the type.
#[derive(Default)]
struct ResourcesOfType {
    resources: Vec<Rc<Resource>>,
    values: Vec<Rc<[u8]>>,
    postings: HashMap<Term, Vec<usize>>,
    by_key: HashMap<Key, usize>,
}

impl Draft {
    pub fn hide(&mut self, (code, id): &Name) {
        self.hidden.insert((*code, hash::key(id)));
    }

    pub fn add(&mut self, resource: Rc<Resource>) {
        self.hidden.insert((resource.type_code, hash::key(&resource.id)));
        self.by_type.get_mut().entry(resource.type_code).or_default().resources.push(resource);
    }

    /// Whether a search has looked at the draft's resources of this type.
    pub fn was_searched(&self, code: TypeCode) -> bool {
        self.by_type.borrow().get(&code).is_some_and(|of_type| !of_type.values.is_empty())
    }

    /// The matches under the active snapshot, in lock order. Several matches are an error unless `allow_multiple`.
    pub fn matches(&self, store: &Store, criteria: &Criteria, allow_multiple: bool) -> Result<Vec<Match>> {
        store.check_unchanged(&criteria.search)?;
        let data =
            Overlaid { draft: self, reader: SnapshotReader::current(store)?.for_search(&criteria.search) };
        let (base_url, expansions) = (settings::base_url(), Expansions::default());
        let resolver = Resolver::new(&data, &store.registry, &base_url, &expansions);
        let mut matches = Vec::new();
        for selection in &criteria.search.selections {
            let code = selection.resource_type;
            let predicate = resolver.all(code, &selection.clauses, Scope::Stored(&Predicate::ALWAYS))?;
            data.scan(code, &predicate, &mut |row| {
                let version = Some(row.version).filter(|version| *version != UNWRITTEN);
                matches.push(Match { name: (code, row.packed().id().into_owned()), version });
                if matches.len() > 1 && !allow_multiple {
                    return Err(criteria.several());
                }
                check_step_size(matches.len())
            })?;
        }
        matches.sort_unstable();
        Ok(matches)
    }

    fn accepted(&self, store: &Store, code: TypeCode, predicate: &Predicate) -> Result<Vec<Unwritten>> {
        let mut by_type = self.by_type.borrow_mut();
        let Some(of_type) = by_type.get_mut(&code) else { return Ok(Vec::new()) };
        of_type.catch_up(store)?;
        let is_accepted = |at: &usize| predicate.accepts(Packed::new(&of_type.values[*at]));
        let found = |at: usize| (of_type.resources[at].clone(), of_type.values[at].clone());
        Ok(match of_type.candidates(code, predicate) {
            Some(mut candidates) => {
                candidates.sort_unstable();
                candidates.dedup();
                candidates.into_iter().filter(is_accepted).map(found).collect()
            }
            None => (0..of_type.values.len()).filter(is_accepted).map(found).collect(),
        })
    }
}

/// A resource of the draft, with its packed values.
type Unwritten = (Rc<Resource>, Rc<[u8]>);

impl ResourcesOfType {
    fn catch_up(&mut self, store: &Store) -> Result<()> {
        for (position, resource) in self.resources.iter().enumerate().skip(self.values.len()) {
            pg::check_for_interrupts();
            let values = with_meta(resource.document.root(), &resource.id, 1, pg::now())
                .and_then(|document| extract(&store.registry, resource.type_code, document.root()))
                .map_err(|error| resource.origin.iter().fold(error, |error, origin| error.at(origin)))?;
            for term in entries::terms(Packed::new(&values)) {
                self.postings.entry(term).or_default().push(position);
            }
            self.by_key.insert(hash::key(&resource.id), position);
            self.values.push(values.into());
        }
        Ok(())
    }

    /// The shortest list of positions that holds every match. `None` if the predicate has no index terms to narrow by.
    fn candidates(&self, code: TypeCode, predicate: &Predicate) -> Option<Vec<usize>> {
        self.lists(code, predicate).map(|lists| lists.concat())
    }

    fn lists(&self, code: TypeCode, predicate: &Predicate) -> Option<Vec<&[usize]>> {
        match predicate {
            Predicate::All(parts) => {
                let choices = parts.iter().filter_map(|part| self.lists(code, part));
                choices.min_by_key(|lists| lists.iter().map(|list| list.len()).sum::<usize>())
            }
            Predicate::Any(parts) => parts
                .iter()
                .map(|part| self.lists(code, part))
                .collect::<Option<Vec<_>>>()
                .map(|all| all.concat()),
            Predicate::Keys(keys) => {
                Some(keys.iter().filter_map(|key| self.by_key.get(key)).map(std::slice::from_ref).collect())
            }
            Predicate::Values { sources, test, .. } => {
                let mut cover = CandidateLookups::default();
                sources
                    .iter()
                    .for_each(|source| test.add_lookups(SlotAddress::new(code, source.slot), &mut cover));
                let lists = cover.terms.iter().filter_map(|term| self.postings.get(term)).map(Vec::as_slice);
                cover.is_only_terms().then(|| lists.collect())
            }
            Predicate::Not(_) | Predicate::Embedded { .. } => None,
        }
    }
}

struct Overlaid<'a> {
    draft: &'a Draft,
    reader: SnapshotReader<'a>,
}

impl Resources for Overlaid<'_> {
    fn scan(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        for (_, values) in self.draft.accepted(self.reader.store, code, predicate)? {
            visit(Row { values: &values, version: UNWRITTEN, is_past: false })?;
        }
        self.reader.scan(code, predicate, &mut |row| {
            if self.draft.hidden.contains(&(code, row.packed().key())) { Ok(()) } else { visit(row) }
        })
    }

    fn read(&self, code: TypeCode, id: &str) -> Result<Option<Jsonb>> {
        let key = hash::key(id);
        if !self.draft.hidden.contains(&(code, key)) {
            return self.reader.read(code, id);
        }
        let mut found = self.draft.accepted(self.reader.store, code, &Predicate::keys([key]))?;
        Ok(found.pop().map(|(resource, _)| resource.document.clone()))
    }
}

impl StoreReader for Overlaid<'_> {
    fn estimate(&self, code: TypeCode, predicate: &Predicate) -> Result<fhir_core::search::Estimate> {
        self.reader.estimate(code, predicate)
    }

    fn past_version(&self, code: TypeCode, key: Key, version: i32, visit: Visitor) -> Result<()> {
        self.reader.past_version(code, key, version, visit)
    }

    fn text_matches(&self, code: TypeCode, words: &TextQuery, within: &Predicate) -> Result<HashSet<Key>> {
        let mut keys = self.reader.text_matches(code, words, within)?;
        keys.retain(|key| !self.draft.hidden.contains(&(code, *key)));
        for (resource, _) in self.draft.accepted(self.reader.store, code, within)? {
            keys.extend(words.matches(resource.document.root()).then(|| hash::key(&resource.id)));
        }
        Ok(keys)
    }
}
