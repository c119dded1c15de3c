//! The routes at run time: finding one, what each has learned, and what survives a reload.

pub mod clock;
mod reload;
mod route;
mod single_flight;
mod status;
mod table;

pub use reload::Reload;
pub use route::{Learned, Route};
pub use status::status;
pub use table::Table;
