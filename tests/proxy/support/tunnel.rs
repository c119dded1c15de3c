//! A client of the forward proxy, and vendors with names.

use std::{io::BufReader, net::TcpStream, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::{Authority, Client, Home, Message, Mock, Proxy, reply, request, route};

pub const TOKEN: &str = "caller-token-0123456789";

pub fn basic(pair: &str) -> String {
    format!("Basic {}", STANDARD.encode(pair))
}

/// A vendor whose certificate is for the names under `vendor.test`.
pub struct Named {
    pub mock: Mock,
    pub authority: Authority,
}

impl Named {
    pub fn start() -> Self {
        let authority = Authority::new();
        let tls = authority.server("*.vendor.test", 2100, false);
        Self { mock: Mock::start(Box::new(|_| reply(200, "", "ok")), Some(tls.into())), authority }
    }

    pub fn route(&self, name: &str, upstream: &str, auth: &str, more: &str) -> String {
        route(
            name,
            upstream,
            auth,
            &format!("tls.ca_file = 'vendor.pem'\nconnect_to = '{}'\n{more}", self.mock.address()),
        )
    }

    pub fn home(&self, config: &str) -> Home {
        let home = Home::with(config);
        home.write("vendor.pem", &self.authority.pem());
        home
    }
}

impl Proxy {
    /// `headers` go with the CONNECT.
    pub fn tunnel(&self, host: &str, headers: &str) -> (Client, Message) {
        let mut client = self.connect();
        let head = client.write(request(&format!("CONNECT {host}"), &format!("Host: {host}\n{headers}"), b"")).head();
        (client, head)
    }

    /// Trusts the proxy's CA alone.
    pub fn client_tls(&self) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(&self.get("/-/ca.pem").body).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth()
    }

    pub fn secure_tunnel(&self, host: &str, headers: &str) -> Client<StreamOwned<ClientConnection, TcpStream>> {
        let (host, port) = host.split_once(':').unwrap_or((host, "443"));
        let (client, head) = self.tunnel(&format!("{host}:{port}"), headers);
        assert_eq!(head.status(), 200);
        let tls = ClientConnection::new(Arc::new(self.client_tls()), host.to_owned().try_into().unwrap()).unwrap();
        Client(BufReader::new(StreamOwned::new(tls, client.0.into_inner())))
    }

    /// One request in a tunnel of its own, which is opened with [`TOKEN`].
    pub fn through(&self, host: &str, line: &str, headers: &str, body: &[u8]) -> Message {
        let mut client = self.secure_tunnel(host, &format!("Proxy-Authorization: {}", basic(&format!("x:{TOKEN}"))));
        client.write(request(line, &format!("Host: {host}\n{headers}"), body)).reply()
    }
}
