//! The functions of `sql/install` that belong to no feature. Each reads its arguments, delegates and returns.

mod history;
mod internal;
mod rest;
mod search;
mod store;
mod workers;
mod write;
