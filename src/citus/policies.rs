//! Row-level security on a distributed store.
//!
//! The shards work as the owner, and have neither the caller's settings nor the coordinator's tables. So the
//! coordinator itself evaluates the policies that PostgreSQL would apply to the write functions' statements.

use fhir_core::definitions::TypeCode;
use fhir_core::resource::Resource;
use fhir_core::rest::{Name, Revision};
use fhir_core::{Error, Result, SqlState};

use super::call::Cluster;
use super::documents::Wanted;
use crate::pg::{self, scope};
use crate::store::policy::{self, PolicyEvaluator, PolicyRow, Rule};
use crate::write::{self, Existing, Intent, Outcome};

impl Cluster<'_> {
    /// Visits the wanted versions that exist, in order, each with its position and whether the policies allow it.
    pub(super) fn each_evaluated(
        self,
        wanted: &[Wanted],
        evaluator: &PolicyEvaluator,
        visit: &mut dyn FnMut(usize, PolicyRow, bool) -> Result<()>,
    ) -> Result<()> {
        let mut waiting = (Vec::new(), Vec::new());
        let mut pass = |(positions, rows): (Vec<usize>, Vec<PolicyRow>)| {
            let allowed = evaluator.allows(&rows)?;
            let mut evaluated = positions.into_iter().zip(rows).zip(allowed);
            evaluated.try_for_each(|((position, row), passes)| visit(position, row, passes))
        };
        self.each_version(wanted, &mut |position, last_updated, document| {
            let ((type_name, id, _), version) = (wanted[position], Revision::of(document.root()).version);
            waiting.0.push(position);
            waiting.1.push(PolicyRow { type_name, id: id.to_owned(), version, last_updated, document });
            if waiting.0.len() < policy::BATCH_ROWS { Ok(()) } else { pass(std::mem::take(&mut waiting)) }
        })?;
        pass(waiting)
    }

    /// Whether the server would have let the caller lock a row that the owner has locked.
    pub fn may_lock(self, code: TypeCode, id: &str) -> Result<bool> {
        let wanted = [(self.store.type_name(code), id, None)];
        Ok(!self.store.has_policies()? || self.allowed(&wanted, Rule::UpdateFrom)? == [true])
    }

    /// Leaves out the resources that a `DELETE` by the caller would pass over.
    pub fn keep_deletable(self, resources: &mut Vec<&Name>) -> Result<()> {
        let store = self.store;
        if store.has_policies()? {
            let lock = |(code, id): &&Name| write::lock(store, *code, id, Intent::Delete).map(drop);
            store.as_owner(|| resources.iter().try_for_each(lock))?;
            let wanted = Vec::from_iter(
                resources.iter().map(|(code, id)| (store.type_name(*code), id.as_str(), None)),
            );
            let mut allowed = self.allowed(&wanted, Rule::Delete)?.into_iter();
            resources.retain(|_| allowed.next() == Some(true));
        }
        Ok(())
    }

    /// For each of these locked resources, whether the caller passes both the `SELECT` policies and those of `rule`.
    fn allowed(self, wanted: &[Wanted], rule: Rule) -> Result<Vec<bool>> {
        let mut allowed = vec![false; wanted.len()];
        scope::with_new_snapshot(|| {
            self.each_evaluated(
                wanted,
                &PolicyEvaluator::new(self.store, &[Rule::Select, rule])?,
                &mut |position, _, passes| {
                    allowed[position] = passes;
                    Ok(())
                },
            )
        })?;
        Ok(allowed)
    }

    /// Checks the policies after the write, since only then are the versions known and their rows locked. A violation
    /// is raised, which rolls the write back.
    pub(super) fn check_upsert(self, resources: &[&Resource], existing: Existing, outcomes: &[Outcome]) {
        let evaluated = scope::with_new_snapshot(|| self.is_upsert_allowed(resources, existing, outcomes));
        let message = "new row violates row-level security policy for table \"resource\"";
        match evaluated {
            Ok(true) => {}
            Ok(false) => pg::error::raise(Error::new(SqlState::MISSING_RIGHT, message)),
            Err(error) => pg::error::raise(error),
        }
    }

    fn is_upsert_allowed(
        self,
        resources: &[&Resource],
        existing: Existing,
        outcomes: &[Outcome],
    ) -> Result<bool> {
        let (mut written, mut turned_down) = (Vec::new(), Vec::new());
        for (Resource { type_code, id, document, .. }, outcome) in resources.iter().zip(outcomes) {
            let type_name = self.store.type_name(*type_code);
            if *outcome == Outcome::Skipped || existing == Existing::Keep && *outcome != Outcome::Created {
                turned_down.push(PolicyRow {
                    type_name,
                    id: id.clone(),
                    version: 1,
                    last_updated: pg::now(),
                    document: document.clone(),
                });
            } else {
                written.push(((type_name, id.as_str(), None), *outcome));
            }
        }
        // PostgreSQL checks these policies on every proposed row, even one that `ON CONFLICT` does not insert.
        let new_row = PolicyEvaluator::new(self.store, &[Rule::Select, Rule::Insert])?;
        let mut is_allowed = !new_row.allows(&turned_down)?.contains(&false);
        let (wanted, mut before, mut after) =
            (Vec::from_iter(written.iter().map(|(one, _)| *one)), Vec::new(), Vec::new());
        self.each_evaluated(&wanted, &new_row, &mut |position, row, passes| {
            let ((type_name, id, _), outcome) = written[position];
            let is_updated = outcome == Outcome::Updated;
            is_allowed &= passes;
            before.extend((outcome != Outcome::Created).then_some((
                type_name,
                id,
                Some(row.version - i32::from(is_updated)),
            )));
            after.extend(is_updated.then_some(wanted[position]));
            Ok(())
        })?;
        for (versions, rule) in [(before, Rule::UpdateFrom), (after, Rule::UpdateTo)] {
            is_allowed &= versions.is_empty() || !self.allowed(&versions, rule)?.contains(&false);
        }
        Ok(is_allowed)
    }
}
