//! The vendor's side: the attempts of one request, logins and clock repair.

mod attempts;
mod base_url;
mod call;
mod clock_sync;
mod decide;
mod forward;
mod give_way;
mod login;
pub mod probe;
mod problem;
#[cfg(test)]
mod tests;

pub use call::Answer;
pub use forward::forward;
pub use login::LoginClient;
pub use problem::{Code, Problem};
