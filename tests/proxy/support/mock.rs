//! A server on loopback that records requests and answers as it is told.

use std::{
    collections::VecDeque,
    io::{self, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use parking_lot::Mutex;

use super::Message;

#[derive(Clone)]
pub enum Reply {
    Bytes(Vec<u8>),
    ThenClose(Vec<u8>),
    Reset,
}

/// `headers` are lines.
pub fn reply(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Reply {
    let headers: String = headers.lines().map(|header| format!("{header}\r\n")).collect();
    let head = format!("HTTP/1.1 {status} Mock\r\nContent-Length: {}\r\n{headers}\r\n", body.as_ref().len());
    Reply::Bytes([head.as_bytes(), body.as_ref()].concat())
}

impl Reply {
    /// Closes the connection after all but the last `missing` bytes.
    pub fn cut(self, missing: usize) -> Self {
        let Self::Bytes(bytes) = self else { return self };
        Self::ThenClose(bytes[..bytes.len() - missing].to_vec())
    }
}

type HeadCheck = dyn Fn(&Message) -> bool + Send;
type Handler = dyn Fn(&Message) -> Reply + Send + Sync;

#[derive(Clone)]
pub struct Mock {
    pub url: String,
    shared: Arc<Shared>,
}

struct Shared {
    handler: Box<Handler>,
    script: Mutex<VecDeque<Reply>>,
    seen: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    idle_timeout: Mutex<Option<Duration>>,
    refuses_early: Mutex<Option<Box<HeadCheck>>>,
    handshake_delay: Mutex<Option<Box<dyn FnMut() -> u64 + Send>>>,
}

impl Mock {
    pub fn ok() -> Self {
        Self::new(|_| reply(200, "", "ok"))
    }

    pub fn new(handler: impl Fn(&Message) -> Reply + Send + Sync + 'static) -> Self {
        Self::start(Box::new(handler), None)
    }

    pub fn start(handler: Box<Handler>, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http{}://{}", if tls.is_some() { "s" } else { "" }, listener.local_addr().unwrap());
        let (script, seen, connections, idle_timeout, refuses_early, handshake_delay) = Default::default();
        let mock = Self {
            url,
            shared: Arc::new(Shared {
                handler,
                script,
                seen,
                connections,
                idle_timeout,
                refuses_early,
                handshake_delay,
            }),
        };
        let shared = mock.shared.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (shared, tls) = (shared.clone(), tls.clone());
                shared.connections.fetch_add(1, SeqCst);
                stream.set_nodelay(true).unwrap();
                stream.set_read_timeout(*shared.idle_timeout.lock()).unwrap();
                thread::spawn(move || match tls.map(|tls| rustls::ServerConnection::new(tls).unwrap()) {
                    None => shared.serve(&stream, &stream),
                    Some(mut tls) => {
                        let delay = shared.handshake_delay.lock().as_mut().map(|delay| delay());
                        super::pause(delay.unwrap_or(0));
                        let outcome = shared.serve(rustls::Stream::new(&mut tls, &mut &stream), &stream);
                        // Closing with the request unread would reset the connection, and lose a TLS alert.
                        io::copy(&mut &stream, &mut io::sink()).and(outcome)
                    }
                });
            }
        });
        mock
    }

    /// Replies to give before the handler is asked again.
    pub fn script(&self, replies: impl IntoIterator<Item = Reply>) {
        self.shared.script.lock().extend(replies);
    }

    pub fn close_idle_after(&self, millis: u64) {
        *self.shared.idle_timeout.lock() = Some(Duration::from_millis(millis));
    }

    /// `millis` gives the delay of each TLS handshake.
    pub fn delay_handshakes(&self, millis: impl FnMut() -> u64 + Send + 'static) {
        *self.shared.handshake_delay.lock() = Some(Box::new(millis));
    }

    /// A head that `picks` gets a 413, and the connection is closed with the body unread.
    pub fn refuse_early(&self, picks: impl Fn(&Message) -> bool + Send + 'static) {
        *self.shared.refuses_early.lock() = Some(Box::new(picks));
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    pub fn seen(&self) -> Vec<Message> {
        self.shared.seen.lock().clone()
    }

    pub fn forget(&self) {
        self.shared.seen.lock().clear();
    }

    pub fn last(&self) -> Message {
        self.seen().pop().unwrap()
    }

    pub fn count(&self, path_end: &str) -> usize {
        self.shared.seen.lock().iter().filter(|seen| seen.path().ends_with(path_end)).count()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }
}

impl Shared {
    fn serve(&self, stream: impl Read + Write, socket: &TcpStream) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        loop {
            let head = Message::read_head(&mut stream)?;
            if self.refuses_early.lock().as_ref().is_some_and(|picks| picks(&head)) {
                return stream
                    .get_mut()
                    .write_all(b"HTTP/1.1 413 Mock\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
            }
            let request = head.read_body(&mut stream, false)?;
            self.seen.lock().push(request.clone());
            let scripted = self.script.lock().pop_front();
            match scripted.unwrap_or_else(|| (self.handler)(&request)) {
                Reply::Bytes(bytes) => stream.get_mut().write_all(&bytes)?,
                Reply::ThenClose(bytes) => return stream.get_mut().write_all(&bytes),
                Reply::Reset => return socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO)),
            }
        }
    }
}
