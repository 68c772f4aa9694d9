//! Where the rows of a store's resources are: in its own tables, or on the shards of a Citus cluster.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use fhir_core::Result;
use fhir_core::registry::Registry;
use pgrx::pg_sys::Oid;

use super::Store;
use super::triggers::Triggers;
use crate::citus::call::Cluster;
use crate::citus::intake::Intake;
use crate::citus::layout::{Shard, Shards};
use crate::pg::single_row::SingleRow;
use crate::pg::{self, catalog};

#[derive(Clone)]
pub(super) enum Placement {
    Local,
    Distributed(Rc<Shards>),
    /// The store stands for one shard, which can be written while it has an intake.
    Shard(Rc<Shard>, Option<Rc<Intake>>),
}

impl Store {
    /// It has the tables of resources and no other, and its registry never changes.
    pub fn of_shard(
        shard: Rc<Shard>,
        owner: Oid,
        fhir_version: &str,
        registry: Arc<Registry>,
    ) -> Result<Self> {
        let name = catalog::schema_name(shard.schema).unwrap_or_default();
        let store = Self {
            oid: Oid::INVALID,
            schema: shard.schema,
            quoted_name: catalog::quoted_name(&name),
            name,
            owner,
            fhir_version: fhir_version.into(),
            placement: Placement::Shard(shard, None),
            registry,
            registry_row: Rc::new(SingleRow::of(Oid::INVALID)),
            triggers: Rc::default(),
            checked_in: Cell::new(0),
        };
        Ok(Self { oid: store.relation(c"head")?, ..store })
    }

    pub fn with_intake(mut self, intake: Intake) -> Self {
        self.triggers = Rc::new(Triggers::whole(intake.terms.has_user_triggers));
        if let Placement::Shard(_, own) = &mut self.placement {
            *own = Some(Rc::new(intake));
        }
        self
    }

    /// On the coordinator of a distributed store, the way to its shards.
    pub fn cluster(&self) -> Option<Cluster<'_>> {
        let Placement::Distributed(shards) = &self.placement else { return None };
        Some(Cluster { store: self, shards, registry: &self.registry })
    }

    pub fn shard(&self) -> Option<&Shard> {
        if let Placement::Shard(shard, _) = &self.placement { Some(shard) } else { None }
    }

    pub fn intake(&self) -> Option<&Intake> {
        if let Placement::Shard(_, intake) = &self.placement { intake.as_deref() } else { None }
    }

    /// The instant for a version that is made now.
    pub fn now(&self) -> i64 {
        self.intake().map_or_else(pg::now, |intake| intake.terms.instant)
    }
}
