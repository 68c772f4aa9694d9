//! Documents from the shards.
//!
//! A resource may have been updated since a search matched it, so each document is requested by its version.

use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::resource::known_type;
use fhir_core::rest::Revision;
use fhir_core::{Result, wire_format};

use super::call::Cluster;
use super::layout::Shard;
use super::message::{Found, ReadRequest};
use super::serve::Answer;
use crate::pg::datum::{OwnedJsonb, StoredJsonb};
use crate::pg::sorter::Sorter;
use crate::store::policy::{PolicyEvaluator, Rule};
use crate::store::{Store, old_versions, read};

/// A resource type, an id and a version. `None` means the current version.
pub type Wanted<'a> = (&'a str, &'a str, Option<i32>);

impl Cluster<'_> {
    /// Visits the wanted versions that exist, in order, each with its position and its instant. Applies no policy.
    pub fn each_version(
        self,
        wanted: &[Wanted],
        visit: &mut dyn FnMut(usize, i64, Jsonb) -> Result<()>,
    ) -> Result<u64> {
        let positions = self.shards.holding(wanted.iter().map(|(_, id, _)| hash::key(id)));
        let (mut sorted, mut count) = (Sorter::new(), 0);
        self.read(positions, &ReadRequest::Documents(wanted.to_vec()), &mut |bytes| {
            let found: Found = wire_format::take(bytes)?;
            let mut record = found.position.to_be_bytes().to_vec();
            wire_format::append(&found, &mut record);
            sorted.put(&record);
            Ok(())
        })?;
        // After an erasure, another resource can have the id and the version.
        if wanted.iter().any(|(.., version)| version.is_some()) {
            self.check_no_erasure()?;
        }
        while let Some(record) = sorted.next() {
            let Found { position, last_updated, document } =
                wire_format::take(&mut &record[size_of::<usize>()..])?;
            visit(position, last_updated, Jsonb::from_untrusted(document)?)?;
            count += 1;
        }
        Ok(count)
    }

    /// As [`read::each_current`].
    pub fn each_current(
        self,
        types: &[&str],
        ids: &[&str],
        visit: &mut dyn FnMut(usize, i64, StoredJsonb) -> Result<()>,
    ) -> Result<u64> {
        self.store.require_read()?;
        let wanted = Vec::from_iter(types.iter().zip(ids).map(|(name, id)| (*name, *id, None)));
        let mut pass =
            |position, instant, document| visit(position, instant, OwnedJsonb::new(document).stored());
        if !self.store.has_policies()? {
            return self.each_version(&wanted, &mut pass);
        }
        let mut count = 0;
        self.each_evaluated(
            &wanted,
            &PolicyEvaluator::new(self.store, &[Rule::Select])?,
            &mut |position, row, passes| {
                count += u64::from(passes);
                if passes { pass(position, row.last_updated, row.document) } else { Ok(()) }
            },
        )?;
        Ok(count)
    }
}

/// On a shard: adds the wanted documents that are its own.
pub fn find(store: &Store, wanted: &[Wanted], answer: &mut Answer) -> Result<()> {
    let is_own = |position: &usize| {
        store.placement.get::<Shard>().is_some_and(|shard| shard.holds(hash::key(wanted[*position].1)))
    };
    let own = Vec::from_iter((0..wanted.len()).filter(is_own));
    let (types, ids): (Vec<_>, Vec<_>) =
        own.iter().map(|position| (wanted[*position].0, wanted[*position].1)).unzip();
    let mut is_found = vec![false; own.len()];
    read::each_current(store, &types, &ids, &mut |at, last_updated, stored| {
        let (position, document) = (own[at], stored.bytes());
        let version = || Revision::of(fhir_core::jsonb::Json::from_bytes(document)).version;
        is_found[at] = wanted[position].2.is_none_or(|number| number == version());
        if is_found[at] {
            answer.add(&Found { position, last_updated, document });
        }
        Ok(())
    })?;
    for (position, _) in own.into_iter().zip(is_found).filter(|(_, is_found)| !is_found) {
        let (type_name, id, Some(version)) = wanted[position] else { continue };
        let identity = (known_type(store.definitions(), type_name)?, hash::key(id));
        if let Some((last_updated, document)) = old_versions::document(store, identity, version)? {
            answer.add(&Found { position, last_updated, document: document.as_bytes() });
        }
    }
    Ok(())
}
