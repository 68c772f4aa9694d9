//! Every version, current or replaced, that is or was in one patient's compartment.

use std::sync::Arc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::{Packed, hash};
use fhir_core::params::reference::{Form, Reference};
use fhir_core::predicate::Row;
use fhir_core::query::{Clause, Handling, Search, patient_id};
use fhir_core::resource::known_type;
use fhir_core::search::sort::Hit;

use crate::pg::datum::Value;
use crate::pg::sql::{Access, Flow};
use crate::search::reader::{BATCH_ROWS, hits};
use crate::store::head::Version;
use crate::store::{Store, policy};
use crate::{log, settings};

pub struct Compartment {
    patient_type: TypeCode,
    id: String,
    search: Arc<Search>,
}

impl Compartment {
    pub fn of(store: &Store, patient: &str) -> Result<Self> {
        let base_url = settings::base_url();
        let environment = store.environment(&base_url, Handling::Strict);
        let id = patient_id(patient, environment)?.to_owned();
        let search = Search::parse(&format!("Patient/{id}/*"), environment)?;
        Ok(Self { patient_type: known_type(store.definitions(), "Patient")?, id, search })
    }

    fn clauses(&self, code: TypeCode) -> Option<&[Clause]> {
        self.search
            .selections
            .iter()
            .find(|selection| selection.resource_type == code)
            .map(|s| &s.clauses[..])
    }

    pub fn holds(&self, version: &Version) -> bool {
        let values = version.values();
        let accepts =
            |clauses: &[Clause]| clauses.iter().filter_map(Clause::as_local).all(|test| test.accepts(values));
        !version.is_deletion() && self.clauses(values.resource_type).is_some_and(accepts)
    }

    /// Whether a version is in the compartment of any patient at all.
    pub fn is_of_some_patient(&self, values: Packed) -> bool {
        let mut slots = Vec::new();
        self.clauses(values.resource_type)
            .unwrap_or_default()
            .iter()
            .for_each(|clause| clause.slots(&mut slots));
        let mut references = slots.into_iter().flat_map(|slot| values.values(slot)).filter_map(Reference::of);
        values.resource_type == self.patient_type
            || references.any(|found| {
                found.target == Some(self.patient_type) && matches!(found.form, Form::Literal { .. })
            })
    }

    /// Visits each version with the transaction that replaced it, without regard to policies.
    pub fn each_version(&self, store: &Store, visit: &mut dyn FnMut(Version, Option<i64>)) -> Result<()> {
        const REFERRERS: &str = "
            SELECT tx, last_updated, version_id, operation, packed, NULL::bigint FROM @head@ WHERE fhir_internal.terms(packed) && $1
            UNION ALL
            SELECT tx, last_updated, version_id, operation, packed, replaced_by FROM @history@ WHERE fhir_internal.terms(packed) && $1";
        const OWN: &str = "
            SELECT tx, last_updated, version_id, operation, packed, NULL::bigint FROM @head@ WHERE type = $1 AND key = $2
            UNION ALL
            SELECT tx, last_updated, version_id, operation, packed, replaced_by FROM @history@ WHERE type = $1 AND key = $2";
        let own = (self.patient_type, hash::key(&self.id));
        let terms =
            Vec::from_iter(self.search.selections.iter().map(|s| hash::target_term(s.resource_type, own.1)));
        let lookups = [
            (REFERRERS, Access::Bitmap, &[Value::Int8s(&terms)][..], false),
            (OWN, Access::Indexed, &[Value::Int2(own.0.0 as i16), Value::Int8(own.1)], true),
        ];
        lookups.into_iter().try_for_each(|(text, access, values, is_own)| {
            let partitions =
                if is_own { store.partitions_of(std::slice::from_ref(&own.1)) } else { store.partitions() };
            partitions.select(text, access, values, &mut |row| {
                let version = Version::read(row)?;
                if (version.identity() == own) == is_own && self.holds(&version) {
                    visit(version, row.get(5)?);
                }
                Ok(Flow::Continue)
            })
        })
    }

    /// The last `t` at which a version entered the compartment or left it.
    pub fn last_change(&self, store: &Store) -> Result<Option<i64>> {
        store.require_read()?;
        let (mut records, mut transactions) = (Vec::new(), Vec::new());
        self.each_version(store, &mut |version, replaced_by| {
            records.push(Hit::unsorted(Row {
                values: &version.packed,
                version: version.number,
                is_past: replaced_by.is_some(),
            }));
            transactions.push([Some(version.tx), replaced_by]);
        })?;
        if store.has_policies()? {
            let verdicts = records.chunks(BATCH_ROWS).map(|batch| policy::permitted(store, &hits(batch)));
            let mut verdicts = verdicts.collect::<Result<Vec<_>>>()?.into_iter().flatten();
            transactions.retain(|_| verdicts.next() == Some(true));
        }
        let mut keys: Vec<i64> = transactions.into_iter().flatten().flatten().collect();
        keys.sort_unstable();
        keys.dedup();
        Ok(log::with_tx(store, &keys)?.iter().map(|row| row.t).max())
    }
}
