use super::{
    client,
    output::{self, Outcome},
};
use crate::config::Loader;

pub async fn run(loader: &Loader) -> Outcome {
    client::get(loader, "/-/health").await?;
    output::print("healthy\n")
}
