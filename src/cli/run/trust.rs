//! The certificates that the command trusts.

use std::{
    collections::HashSet,
    io::{self, Write},
};

use rustls::pki_types::{CertificateDer, pem::PemObject};
use tempfile::NamedTempFile;

use crate::{forward_proxy::Authority, settings::Environment};

pub const VARIABLES: [&str; 11] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "REQUESTS_CA_BUNDLE",
    "HTTPLIB2_CA_CERTS",
    "PIP_CERT",
    "AWS_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "DENO_CERT",
    "CARGO_HTTP_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
];

/// Most of the variables replace the system's roots, so this holds those too, and what the variables named before.
pub fn bundle(authority: &Authority, environment: &Environment) -> io::Result<NamedTempFile> {
    let files = VARIABLES.iter().filter_map(|name| CertificateDer::pem_file_iter(environment.get(*name)?).ok());
    let others: HashSet<_> = files
        .flat_map(|file| file.map_while(Result::ok))
        .chain(rustls_native_certs::load_native_certs().certs)
        .collect();
    let text = authority.pem.clone() + &others.iter().map(Authority::to_pem).collect::<String>();
    let mut file = tempfile::Builder::new().prefix("countersign-").suffix(".pem").tempfile()?;
    file.write_all(text.as_bytes()).map(|()| file)
}
