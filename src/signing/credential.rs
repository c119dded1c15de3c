//! What a login gives, and a scheme signs with.

use crate::secret::Secret;

#[derive(Clone, Debug)]
pub enum Credential {
    Token(Secret),
    #[cfg_attr(not(feature = "aws-chain"), expect(dead_code, reason = "only the AWS chain fetches keys"))]
    Keys(Keys),
}

impl Credential {
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        match self {
            Self::Token(token) => [Some(token), None],
            Self::Keys(keys) => [Some(&keys.secret), keys.token.as_ref()],
        }
        .into_iter()
        .flatten()
    }
}

#[derive(Clone, Debug)]
pub struct Keys {
    pub id: String,
    pub secret: Secret,
    pub token: Option<Secret>,
}
