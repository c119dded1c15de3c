//! The command's environment.

use std::process::Command;

use crate::{
    config::{Config, VARIABLE_PREFIX},
    settings::Environment,
};

/// Clients refuse to start with no key. This is valid base64, since some decode theirs.
const PLACEHOLDER: &str = "countersignplaceholder00";

/// What the AWS SDKs would find real keys by.
const AWS_CHAIN: [&str; 16] = [
    "AWS_ACCESS_KEY",
    "AWS_SECRET_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_CREDENTIAL_EXPIRATION",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_SHARED_CREDENTIALS_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_BEARER_TOKEN_BEDROCK",
];

pub fn withhold_credentials(command: &mut Command, config: &Config, environment: &Environment) {
    for name in environment.keys().filter(|name| name.starts_with(VARIABLE_PREFIX)) {
        command.env_remove(name);
    }
    command.envs(config.credential_variables.iter().map(|name| (name, PLACEHOLDER)));
    if config.routes.iter().any(|route| route.scheme_name == "aws-sigv4") {
        AWS_CHAIN.iter().fold(&mut *command, Command::env_remove);
        command.envs([
            ("AWS_ACCESS_KEY_ID", PLACEHOLDER),
            ("AWS_SECRET_ACCESS_KEY", PLACEHOLDER),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            // Otherwise an SDK asks S3 Express for keys of its own.
            ("AWS_S3_DISABLE_EXPRESS_SESSION_AUTH", "true"),
        ]);
    }
}

/// The proxy applies the old NO_PROXY itself. Left to the command, it could lead a route's host past the proxy.
pub fn use_proxy(command: &mut Command, url: &str) {
    ["NO_PROXY", "no_proxy", "ALL_PROXY", "all_proxy", "grpc_proxy", "no_grpc_proxy"]
        .iter()
        .fold(&mut *command, Command::env_remove);
    command.envs(["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"].map(|name| (name, url)));
    command.env("NODE_USE_ENV_PROXY", "1");
}
