//! Turns clauses into a predicate, by fetching what they need from other resources.
//!
//! A chain can be resolved from either end. In `Observation?code=X&subject.name=Y`, the *near* end is the
//! Observations and the *far* end is the Patients. From the far end, all Patients called Y are found first. From
//! the near end, only the subjects of the Observations with the code X are tested. The cheaper way is taken.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::StoreReader;
use super::estimate::ClauseCost;
use super::references::{OutgoingReferences, ReferenceTargets, url_slot};
use crate::definitions::{SearchType, TypeCode};
use crate::jsonb::Json;
use crate::packed::{Packed, Slot, hash};
use crate::params::ValueTest;
use crate::params::expansion::{Concepts, Expansion};
use crate::params::reference::{FoundResources, OwnBase};
use crate::predicate::{Predicate, embedded_in, references_of};
use crate::query::Clause;
use crate::query::clause::{Chain, Has, Hierarchy};
use crate::query::membership::MemberList;
use crate::registry::{Parameter, Registry};
use crate::{Error, Result, interrupt};

/// The resources for which a resolved predicate must be right.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The stored resources that this predicate accepts.
    Stored(&'a Predicate),
    /// One given resource, which need not be stored.
    Given(Packed<'a>, Json<'a>),
    /// Any contained resource or Bundle entry.
    Embedded,
}

/// Expanded value sets, which can be kept for as long as the data does not change.
pub type Expansions = RefCell<HashMap<Arc<Concepts>, Arc<dyn ValueTest>>>;

pub struct Resolver<'a> {
    pub data: &'a dyn StoreReader,
    pub registry: &'a Registry,
    pub base_url: &'a str,
    pub expansions: &'a Expansions,
    /// The chains that were resolved from the far end, by their address. Such a result is right for every scope.
    reached: RefCell<HashMap<*const Chain, Arc<FoundResources>>>,
    embedded: RefCell<HashMap<*const Chain, Predicate>>,
    pub(super) clause_costs: RefCell<HashMap<usize, ClauseCost>>,
}

impl<'a> Resolver<'a> {
    pub fn new(
        data: &'a dyn StoreReader,
        registry: &'a Registry,
        base_url: &'a str,
        expansions: &'a Expansions,
    ) -> Self {
        Self {
            data,
            registry,
            base_url,
            expansions,
            reached: RefCell::default(),
            embedded: RefCell::default(),
            clause_costs: RefCell::default(),
        }
    }

    pub fn own_base(&self) -> OwnBase {
        OwnBase::new(self.base_url)
    }

    /// Resolves clauses that must all hold. Each narrows the scope of those after it.
    pub fn all(&self, resource_type: TypeCode, clauses: &[Clause], scope: Scope) -> Result<Predicate> {
        let mut ordered: Vec<&Clause> = clauses.iter().collect();
        ordered.sort_by_key(|clause| match clause {
            Clause::Local(_) => 0,
            Clause::List(_) | Clause::Terminology(..) | Clause::Hierarchy(_) => 1,
            Clause::Text(_) => 3,
            _ => 2,
        });
        let mut resolved = Vec::with_capacity(ordered.len());
        for clause in ordered {
            resolved.push(match (clause, scope) {
                (Clause::Local(predicate), _) => predicate.clone(),
                (_, Scope::Stored(outer)) => self.resolve(
                    resource_type,
                    clause,
                    Scope::Stored(&outer.and(&Predicate::all(resolved.clone()))),
                )?,
                _ => self.resolve(resource_type, clause, scope)?,
            });
        }
        Ok(Predicate::all(resolved))
    }

    fn resolve(&self, resource_type: TypeCode, clause: &Clause, scope: Scope) -> Result<Predicate> {
        interrupt::check();
        Ok(match (clause, scope) {
            (Clause::Local(predicate), _) => predicate.clone(),
            (Clause::All(parts), _) => self.all(resource_type, parts, scope)?,
            (Clause::Any(parts), _) => Predicate::any(
                parts.iter().map(|part| self.resolve(resource_type, part, scope)).collect::<Result<_>>()?,
            ),
            (Clause::Not(inner), _) => self.resolve(resource_type, inner, scope)?.negated(),
            (Clause::Chain(chain), _) => Predicate::any(vec![
                self.stored_targets(resource_type, chain, scope)?.pointed_to_by(&chain.parameter.sources),
                self.embedded_targets(resource_type, chain, scope)?,
            ]),
            (Clause::Terminology(parameter, concepts), _) => {
                let (sources, test) = (parameter.sources.clone(), self.expand(concepts)?);
                Predicate::Values { search_type: SearchType::Token, sources, test }
            }
            (Clause::Hierarchy(hierarchy), _) => self.hierarchy(hierarchy)?,
            // Nothing outside a resource can refer to one inside it.
            (Clause::Has(_) | Clause::List(_), Scope::Embedded) => Predicate::NEVER,
            (Clause::Has(has), _) => self.has(resource_type, has, scope)?,
            (Clause::List(member_lists), _) => self.listed(resource_type, member_lists)?,
            (Clause::Text(words), Scope::Stored(within)) => {
                Predicate::keys(self.data.text_matches(resource_type, words, within)?)
            }
            (Clause::Text(words), Scope::Given(_, document)) if words.matches(document) => Predicate::ALWAYS,
            (Clause::Text(_), Scope::Given(..)) => Predicate::NEVER,
            (Clause::Text(_), Scope::Embedded) => {
                return Err(Error::unsupported(
                    "_text and _content cannot follow a chain into a contained resource",
                ));
            }
        })
    }

    /// Expands the value sets that a clause names on the searched type itself.
    pub fn expand_all(&self, clause: &Clause) -> Result<()> {
        match clause {
            Clause::Terminology(_, concepts) => self.expand(concepts).map(drop),
            Clause::All(parts) | Clause::Any(parts) => {
                parts.iter().try_for_each(|part| self.expand_all(part))
            }
            Clause::Not(inner) => self.expand_all(inner),
            _ => Ok(()),
        }
    }

    fn expand(&self, concepts: &Arc<Concepts>) -> Result<Arc<dyn ValueTest>> {
        if let Some(known) = self.expansions.borrow().get(concepts) {
            return Ok(known.clone());
        }
        let codes: Arc<dyn ValueTest> =
            Arc::new(Expansion::new(concepts, self.data, self.registry, self.base_url)?);
        self.expansions.borrow_mut().insert(concepts.clone(), codes.clone());
        Ok(codes)
    }

    /// Visits the resources of a scope. A stored resource may come with only this slot.
    fn scan_slot_in(
        &self,
        resource_type: TypeCode,
        scope: Scope,
        slot: Option<Slot>,
        visit: &mut dyn FnMut(Packed) -> Result<()>,
    ) -> Result<()> {
        match scope {
            Scope::Stored(within) => {
                self.data.scan_slot(resource_type, within, slot, &mut |row| visit(row.packed()))
            }
            Scope::Given(resource, _) => visit(resource),
            Scope::Embedded => Ok(()),
        }
    }

    /// Accepts the stored resources that `within` accepts and that meet a clause.
    fn narrowed(&self, resource_type: TypeCode, clause: &Clause, within: &Predicate) -> Result<Predicate> {
        if within.is_never() {
            return Ok(Predicate::NEVER);
        }
        Ok(within.and(&self.resolve(resource_type, clause, Scope::Stored(within))?))
    }

    fn named_by(
        &self,
        resource_type: TypeCode,
        scope: Scope,
        parameter: &Parameter,
    ) -> Result<ReferenceTargets> {
        let (outlet, mut named) =
            (OutgoingReferences::new(parameter, self.own_base()), ReferenceTargets::default());
        match scope {
            Scope::Stored(within) if !within.is_never() => {
                self.data.reference_targets(resource_type, within, &outlet)
            }
            Scope::Given(resource, _) => named.note(&outlet, resource).map(|()| named),
            _ => Ok(named),
        }
    }

    fn starts_near(
        &self,
        code: TypeCode,
        scope: Scope,
        cost: impl FnOnce() -> Result<ClauseCost>,
    ) -> Result<bool> {
        match scope {
            Scope::Stored(within) => self.is_near_cheaper(code, within, cost()?),
            Scope::Given(..) => Ok(true),
            Scope::Embedded => Ok(false),
        }
    }

    fn stored_targets(
        &self,
        resource_type: TypeCode,
        chain: &Arc<Chain>,
        scope: Scope,
    ) -> Result<Arc<FoundResources>> {
        if let Some(known) = self.reached.borrow().get(&Arc::as_ptr(chain)) {
            return Ok(known.clone());
        }
        let starts_near = self.starts_near(resource_type, scope, || self.chain_cost(chain))?;
        let named = starts_near.then(|| self.named_by(resource_type, scope, &chain.parameter)).transpose()?;
        let mut reached = FoundResources::new(self.own_base());
        for (target, clause) in &chain.targets {
            let within = named
                .as_ref()
                .map_or(Ok(Predicate::ALWAYS), |named| named.predicate(*target, self.registry))?;
            let url_slot = url_slot(chain.parameter.holds_canonicals(), *target, self.registry)?;
            let matches = self.narrowed(*target, clause, &within)?;
            if !matches.is_never() {
                self.data
                    .scan_slot(*target, &matches, url_slot, &mut |row| reached.add(row.packed(), url_slot))?;
            }
        }
        let reached = Arc::new(reached);
        if named.is_none() {
            self.reached.borrow_mut().insert(Arc::as_ptr(chain), reached.clone());
        }
        Ok(reached)
    }

    fn embedded_targets(
        &self,
        resource_type: TypeCode,
        chain: &Arc<Chain>,
        scope: Scope,
    ) -> Result<Predicate> {
        let sources = &chain.parameter.sources;
        let for_targets =
            |wanted: &dyn Fn(TypeCode) -> bool, resolve: &dyn Fn(TypeCode, &Clause) -> Result<Predicate>| {
                let targets = chain.targets.iter().filter(|(target, _)| wanted(*target));
                let targets: Arc<[_]> =
                    targets.map(|(t, clause)| Ok((*t, resolve(*t, clause)?))).collect::<Result<_>>()?;
                Ok(if targets.is_empty() {
                    Predicate::NEVER
                } else {
                    Predicate::Embedded { sources: sources.clone(), targets }
                })
            };
        let resolve = |target, clause: &Clause| self.resolve(target, clause, Scope::Embedded);
        if matches!(scope, Scope::Embedded)
            || chain.targets.iter().all(|(_, clause)| clause.as_local().is_some())
        {
            if let Some(known) = self.embedded.borrow().get(&Arc::as_ptr(chain)) {
                return Ok(known.clone());
            }
            let predicate: Predicate = for_targets(&|_| true, &resolve)?;
            self.embedded.borrow_mut().insert(Arc::as_ptr(chain), predicate.clone());
            return Ok(predicate);
        }
        // The rest of the chain costs queries, so first see which types are embedded at all.
        let mut present = HashSet::new();
        let mut note = |resource: Packed| {
            present.extend(embedded_in(sources, resource, resource).map(|inner| inner.resource_type));
            Ok(())
        };
        match scope {
            Scope::Stored(within) => {
                let holders = within.and(&for_targets(&|_| true, &|_, _| Ok(Predicate::ALWAYS))?);
                self.data.scan(resource_type, &holders, &mut |row| note(row.packed()))?;
            }
            Scope::Given(resource, _) => note(resource)?,
            Scope::Embedded => {}
        }
        for_targets(&|target| present.contains(&target), &resolve)
    }

    fn has(&self, resource_type: TypeCode, has: &Arc<Has>, scope: Scope) -> Result<Predicate> {
        let own_base = self.own_base();
        let mut within = Predicate::ALWAYS;
        if self.starts_near(resource_type, scope, || self.has_cost(resource_type, has))? {
            let url_slot = url_slot(has.parameter.holds_canonicals(), resource_type, self.registry)?;
            let mut candidates = FoundResources::new(own_base);
            self.scan_slot_in(resource_type, scope, url_slot, &mut |resource| {
                candidates.add(resource, url_slot)
            })?;
            within = Arc::new(candidates).pointed_to_by(&has.parameter.sources);
        }
        let sources = self.narrowed(has.source_type, &has.condition, &within)?;
        self.named_by(has.source_type, Scope::Stored(&sources), &has.parameter)?
            .predicate(resource_type, self.registry)
    }

    fn listed(&self, resource_type: TypeCode, member_lists: &[MemberList]) -> Result<Predicate> {
        let mut keys = Vec::new();
        for member_list in member_lists {
            let Some(resource) = self.data.read(member_list.resource_type, &member_list.id)? else {
                continue;
            };
            let members = member_list.members(resource.root(), self.registry);
            let members =
                members.filter(|item| item.type_code == resource_type && item.is_local(self.base_url));
            keys.extend(members.map(|item| hash::key(item.id)));
        }
        Ok(Predicate::keys(keys))
    }

    fn hierarchy(&self, hierarchy: &Hierarchy) -> Result<Predicate> {
        let Hierarchy { parameter, target_type, parent, id, goes_down } = hierarchy;
        let own_base = self.own_base();
        let mut family = FoundResources::new(own_base);
        let mut generation = HashSet::from([(*target_type, hash::key(id))]);
        while !generation.is_empty() {
            family.resources.extend(&generation);
            super::check_step_size(family.resources.len())?;
            let known = std::mem::take(&mut generation);
            let relatives = match goes_down {
                true => Arc::new(FoundResources { resources: known, ..FoundResources::new(own_base) })
                    .pointed_to_by(&parent.sources),
                false => Predicate::keys(known.into_iter().map(|(_, key)| key)),
            };
            self.data.scan(*target_type, &relatives, &mut |row| {
                let resource = row.packed();
                match goes_down {
                    true => _ = generation.insert((*target_type, resource.key())),
                    false => generation.extend(
                        references_of(&parent.sources, resource).filter_map(|r| r.local_target(own_base)),
                    ),
                }
                Ok(())
            })?;
            generation.retain(|member| member.0 == *target_type && !family.resources.contains(member));
        }
        Ok(Arc::new(family).pointed_to_by(&parameter.sources))
    }
}
