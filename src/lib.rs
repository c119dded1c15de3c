//! Countersign's interface is its commands, its configuration and HTTP. This library exists for the binary.
//!
//! Each module imports only from those listed after it:
//! `cli`, `server`, `proxy`, `config`, `access`, `schemes`, `throttle`, `state`, `upstream`, `message`, `logging`,
//! `settings`, `budget`, `secret`. Only `cli` knows `sandbox`.

mod access;
mod budget;
mod cli;
mod config;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod logging;
mod message;
mod proxy;
mod sandbox;
mod schemes;
mod secret;
mod server;
mod settings;
mod state;
#[cfg(test)]
mod testing;
mod throttle;
mod upstream;

pub use cli::run;
