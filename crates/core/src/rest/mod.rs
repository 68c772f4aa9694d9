//! The REST rules that need no server. A Bundle's entry and an HTTP request are both a [`Request`].

pub mod bundle;
pub mod links;
pub mod patch;
pub mod precondition;
mod request;
mod response;

pub use request::{Interaction, Method, Payload, Request, Target};
pub use response::{Body, Failure, Response, Revision, status_of};

use crate::definitions::TypeCode;

/// A resource's type and id. Rows are locked in this order.
pub type Name = (TypeCode, String);
