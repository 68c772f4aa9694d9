//! The REST rules that need no server. A Bundle's entry and an HTTP request are both a [`Request`].

pub mod bundle;
pub mod capabilities;
pub mod headers;
mod interaction;
pub mod links;
pub mod media;
pub mod operation;
pub mod patch;
pub mod plus;
pub mod precondition;
pub mod reply;
mod request;
mod response;
pub mod subsetting;

pub use interaction::{Interaction, Target};
pub use request::{FORMAT_PARAMETERS, Method, Payload, Request, Return};
pub use response::{Body, Failure, Response, Revision, status_of};

use crate::definitions::TypeCode;

/// A resource's type and id. Rows are locked in this order.
pub type Name = (TypeCode, String);
