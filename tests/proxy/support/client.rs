use std::{
    io::{self, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use super::Message;

/// One caller's connection.
pub struct Client<S = TcpStream>(pub BufReader<S>);

/// `line` is a method and a target, and `headers` are lines.
pub fn request(line: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let host = if headers.contains("Host:") { "" } else { "Host: localhost\r\n" };
    let length = if body.is_empty() { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    let headers: String = headers.lines().map(|header| format!("{header}\r\n")).collect();
    [format!("{line} HTTP/1.1\r\n{host}{length}{headers}\r\n").as_bytes(), body].concat()
}

impl Client {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }
}

impl<S: Read + Write> Client<S> {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// All that comes until the connection closes.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        rest
    }

    pub fn head(&mut self) -> Message {
        Message::read_head(&mut self.0).unwrap()
    }

    pub fn try_reply(&mut self) -> io::Result<Message> {
        let head = Message::read_head(&mut self.0)?;
        if matches!(head.status(), 204 | 304) { Ok(head) } else { head.read_body(&mut self.0, true) }
    }

    pub fn reply(&mut self) -> Message {
        self.try_reply().unwrap()
    }
}
