#[derive(Debug, PartialEq, Eq)]
pub enum Denial {
    Unauthenticated(&'static str),
    Forbidden(&'static str),
}
