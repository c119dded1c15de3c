//! An HTTP/2 server in bare frames, so that a test decides exactly what it does. In HTTP/1.1 it answers "http/1.1".

use std::{
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use super::{Authority, BEARER, Home, Message, Proxy, route};

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub struct Frames {
    pub url: String,
    authority: Authority,
    connections: Arc<AtomicUsize>,
}

pub struct Peer(rustls::StreamOwned<rustls::ServerConnection, TcpStream>);

impl Frames {
    /// `on_request` gets each request's stream when its head has come, and the count of those before it.
    pub fn start(max_streams: u32, on_request: impl Fn(&mut Peer, u32, usize) + Send + Sync + 'static) -> Self {
        let (authority, listener) = (Authority::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (url, connections) = (format!("https://{}", listener.local_addr().unwrap()), Arc::<AtomicUsize>::default());
        let mut tls = authority.server("127.0.0.1", 2100, false);
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let (tls, counted, shared) = (Arc::new(tls), connections.clone(), Arc::new((on_request, AtomicUsize::new(0))));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                counted.fetch_add(1, SeqCst);
                let (shared, tls) = (shared.clone(), rustls::ServerConnection::new(tls.clone()).unwrap());
                let on_request = move |peer: &mut Peer, stream| shared.0(peer, stream, shared.1.fetch_add(1, SeqCst));
                thread::spawn(move || Peer(rustls::StreamOwned::new(tls, stream)).serve(max_streams, on_request));
            }
        });
        Self { url, authority, connections }
    }

    /// A proxy that serves it at /v. `top` are lines above the route, and `more` lines in it.
    pub fn proxy(&self, top: &str, more: &str) -> Proxy {
        let home = Home::with(&format!(
            "{top}\n{}",
            route("v", &self.url, BEARER, &format!("tls.ca_file = 'ca.pem'\n{more}"))
        ));
        home.write("ca.pem", &self.authority.pem());
        home.serve()
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

impl Peer {
    fn serve(mut self, max_streams: u32, on_request: impl Fn(&mut Self, u32)) -> io::Result<()> {
        self.0.conn.complete_io(&mut self.0.sock)?;
        if self.0.conn.alpn_protocol() != Some(b"h2") {
            let mut stream = io::BufReader::new(self.0);
            loop {
                Message::read_head(&mut stream)?.read_body(&mut stream, false)?;
                stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhttp/1.1")?;
            }
        }
        self.0.read_exact(&mut [0; 24])?;
        self.frame(SETTINGS, 0, 0, &[&[0, 3], &max_streams.to_be_bytes()[..]].concat());
        loop {
            let mut head = [0; 9];
            self.0.read_exact(&mut head)?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.0.read_exact(&mut payload)?;
            match (head[3], head[4] & 1) {
                (SETTINGS, 0) => self.frame(SETTINGS, 1, 0, &[]),
                (PING, 0) => self.frame(PING, 1, 0, &payload),
                (HEADERS, _) => on_request(&mut self, u32::from_be_bytes(head[5..].try_into().unwrap())),
                _ => {}
            }
        }
    }

    pub fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let _ = self.0.write_all(&[&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat());
    }

    /// The same frame many times, in one write.
    pub fn frames(&mut self, kind: u8, stream: u32, payload: &[u8], count: usize) {
        let frame = [&[0, 0, payload.len() as u8, kind, 0][..], &stream.to_be_bytes(), payload].concat();
        let _ = self.0.write_all(&frame.repeat(count));
    }

    pub fn head(&mut self, stream: u32, status: u16, is_last: bool) {
        let flags = END_HEADERS | if is_last { END_STREAM } else { 0 };
        self.frame(HEADERS, flags, stream, &[&[0x08, 3], status.to_string().as_bytes()].concat());
    }

    pub fn go_away(&mut self, last_stream: u32, code: u32) {
        self.frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), code.to_be_bytes()].concat());
    }

    pub fn close(&mut self) {
        let _ = self.0.sock.shutdown(std::net::Shutdown::Write);
    }
}
