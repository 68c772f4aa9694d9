//! Import, as far as the server and the command line share it.
//!
//! Bytes become text (`decode`), text becomes JSON values (`frame`), and values become resources (`source`,
//! `unpack`). A *deferred reference* is one that only the store can resolve: `Type?query`, or a `urn:uuid:` that
//! its own Bundle does not define. A [`Backlog`] keeps resources on disk, sorted, until those references are
//! resolved.

mod answers;
mod backlog;
mod decode;
mod files;
mod frame;
mod identity;
mod package;
mod references;
mod report;
mod source;
mod spool;
mod unpack;
mod window;
pub mod wire;

pub use answers::Answer;
pub use backlog::{Backlog, Batch, Destination, Resolved};
pub use files::{Listing, SourceFile};
pub use references::DeferredReference;
pub use report::{Report, Unresolved, is_skippable};
pub use source::Source;
pub use spool::{NewScratch, Scratch};

use crate::resource::Resource;
use crate::{Error, Result};

/// A resource as it was read, with the references within its Bundle resolved.
pub struct Record {
    pub resource: Resource,
    pub deferred_references: Vec<String>,
}

/// Takes what a [`Source`] holds, in input order.
pub trait Sink {
    fn resource(&mut self, record: Record) -> Result<()>;

    /// Bad input. Returning it ends the reading; otherwise reading goes on after it.
    fn invalid(&mut self, error: Error) -> Result<()>;

    /// Something that is not data and was left out, such as an export's log.
    fn note(&mut self, note: String);
}
