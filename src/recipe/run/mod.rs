//! Signing one request with a recipe that has been checked.

mod fields;
pub mod inputs;
mod multipart;
pub mod program;
pub mod scope;
pub mod step;
