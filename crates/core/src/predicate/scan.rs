//! Where predicates are run: the host scans its tables, and hands over the rows that a predicate accepts.

use super::Predicate;
use crate::Result;
use crate::definitions::TypeCode;
use crate::jsonb::Jsonb;
use crate::packed::{Packed, Slot};

/// One version of a resource, as the index knows it.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub values: &'a [u8],
    pub version: i32,
    /// Whether its document is in the history and not in the resource table.
    pub is_past: bool,
}

impl<'a> Row<'a> {
    pub fn packed(self) -> Packed<'a> {
        Packed::new(self.values)
    }
}

pub type Visitor<'v> = &'v mut dyn FnMut(Row) -> Result<()>;

pub trait Resources {
    /// Visits each resource of a type that the predicate accepts, once, in no order.
    fn scan(&self, resource_type: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()>;

    /// As [`Resources::scan`], for a visitor that reads a resource's id and at most one of its slots.
    fn scan_slot(
        &self,
        resource_type: TypeCode,
        predicate: &Predicate,
        _slot: Option<Slot>,
        visit: Visitor,
    ) -> Result<()> {
        self.scan(resource_type, predicate, visit)
    }

    fn read(&self, resource_type: TypeCode, id: &str) -> Result<Option<Jsonb>>;
}
