//! TLS on the main port.

use std::{
    io::{self, BufReader},
    sync::Arc,
};

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use crate::support::*;

const CALLERS: &str = "callers.mesh.certificate = 'spiffe://mesh.test/a'\ncallers.named = { certificate = 'B.test', allow = ['GET /-/status'] }\ncallers.plain.token = 't'";

fn install(home: &Home, authority: &Authority) {
    let (certificate, key) = authority.issue("proxy.test", 2100);
    home.write("proxy.pem", &(certificate.pem() + &key.serialize_pem()));
}

/// `identity` is a name, and who vouches for it.
fn send(
    proxy: &Proxy,
    trusted: &Authority,
    identity: Option<(&str, &Authority)>,
    line: &str,
    headers: &str,
) -> io::Result<Message> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(trusted.pem().as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let config = match identity.map(|(name, issuer)| issuer.issue(name, 2100)) {
        Some((certificate, key)) => builder
            .with_client_auth_cert(vec![certificate.der().clone()], PrivateKeyDer::Pkcs8(key.serialize_der().into()))
            .unwrap(),
        None => builder.with_no_client_auth(),
    };
    let mut stream = StreamOwned::new(
        ClientConnection::new(Arc::new(config), "proxy.test".try_into().unwrap()).unwrap(),
        proxy.connect().0.into_inner(),
    );
    io::Write::write_all(&mut stream, &request(line, headers, b""))?;
    Client(BufReader::new(stream)).try_reply()
}

#[test]
fn a_verified_name_stands_for_a_token_and_the_files_reload() {
    let (vendor, authority, other) = (Mock::ok(), Authority::new(), Authority::new());
    let tls = "tls = { cert = 'proxy.pem', key = 'proxy.pem', client_ca = 'ca.pem' }";
    let home = Home::with(&format!("{tls}\n{CALLERS}\n{}", route("v", &vendor.url, BEARER, "")));
    home.write("ca.pem", &authority.pem());
    install(&home, &authority);
    let proxy = home.serve();
    for (identity, line, headers, wanted) in [
        (Some(("spiffe://mesh.test/a", &authority)), "GET /v/x", "Authorization: Bearer dummy", Some(200)),
        (Some(("spiffe://mesh.test/a", &authority)), "GET /v/x", "Origin: https://page.test", Some(403)),
        (Some(("spiffe://mesh.test/a", &other)), "GET /v/x", "", None),
        (Some(("spiffe://mesh.test/ab", &authority)), "GET /v/x", "", Some(401)),
        (Some(("b.test", &authority)), "GET /v/x", "", Some(403)),
        (Some(("b.test", &authority)), "GET /-/", "", Some(200)),
        (None, "GET /v/x", "", Some(401)),
        (None, "GET /v/x", "Countersign-Token: t", Some(200)),
    ] {
        assert_eq!(
            send(&proxy, &authority, identity, line, headers).ok().map(|reply| reply.status()),
            wanted,
            "{:?} {line}",
            identity.map(|it| it.0)
        );
    }
    vendor.script([reply(200, &format!("Link: <{}/2>", vendor.url), "")]);
    assert_eq!(
        send(&proxy, &authority, None, "GET /v/1", "Countersign-Token: t").unwrap().header("link"),
        Some("<https://localhost/v/2>")
    );

    install(&home, &other);
    eventually("the new certificate is served", || send(&proxy, &other, None, "GET /-/health", "").is_ok());
    for command in ["status", "healthcheck"] {
        assert_eq!(home.run(&[command, "--listen", &proxy.address]).0, 0, "{command}");
    }
    let elsewhere = Home::with(&format!("{tls}\n{CALLERS}"));
    install(&elsewhere, &other);
    let (_, said) = elsewhere.run(&["status", "--listen", &proxy.address]);
    assert!(said.contains("not the one in `tls.cert`"), "{said}");
}

#[test]
fn a_handshake_that_never_comes_is_given_up() {
    let tls = "tls = { cert = 'proxy.pem', key = 'proxy.pem' }\nlimits.header_timeout = '1s'\n";
    let home = Home::with(&(tls.to_owned() + &route("v", "https://api.test", BEARER, "")));
    install(&home, &Authority::new());
    assert_eq!(home.serve().connect().rest(), b"");
}

#[test]
fn a_certificate_caller_needs_a_client_ca() {
    let (status, said) =
        Home::with(&format!("{CALLERS}\n{}", route("v", "https://api.test", BEARER, ""))).run(&["check"]);
    assert!(status == 1 && said.contains("callers.mesh.certificate: this needs `tls.client_ca`"), "{said}");
}
