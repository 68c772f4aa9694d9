//! Stores: their life, their rights, and what a DBA can do to their tables.

mod bypass;
mod life;
mod renames;
mod rights;
