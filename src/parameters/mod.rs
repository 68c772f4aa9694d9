//! Custom search parameters, and switching built-in ones off.

mod api;
pub mod changes;
pub mod declarations;
mod listing;

use crate::pg::transaction::Participant;
use crate::registry::change;
use crate::store::feature::Feature;

const SOURCE_TYPE: &str = "SearchParameter";

pub static FEATURE: Feature = Feature {
    check: declarations::check,
    watched_types: &[SOURCE_TYPE],
    after_write: |store, written| {
        declarations::declare(store, &Vec::from_iter(written.names.iter().map(|(_, id)| id.clone())))
    },
    participant: Participant {
        before_commit: changes::before_commit,
        after_transaction: |_| drop(change::take_provisional()),
        ..Participant::NONE
    },
    ..Feature::NONE
};
