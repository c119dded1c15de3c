//! HTTP/1 as plain bytes, so that tests see exactly what was sent.

use std::{
    io::{self, BufRead, Read},
    time::Instant,
};

/// A request or a reply.
#[derive(Clone, Debug)]
pub struct Message {
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub at: Instant,
}

impl Message {
    pub fn read_head(from: &mut impl BufRead) -> io::Result<Self> {
        let (line, at, mut headers) = (read_line(from)?, Instant::now(), Vec::new());
        while let Some((name, value)) = read_line(from)?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Ok(Self { line, headers, body: Vec::new(), at })
    }

    /// `until_closed` says what a message with no length has: the rest of the stream, or nothing.
    pub fn read_body(mut self, from: &mut impl BufRead, until_closed: bool) -> io::Result<Self> {
        if self.header("transfer-encoding").is_some() {
            loop {
                let size = usize::from_str_radix(&read_line(from)?, 16).map_err(io::Error::other)?;
                self.read_more(from, size)?;
                read_line(from)?;
                if size == 0 {
                    break;
                }
            }
        } else if let Some(length) = self.header("content-length") {
            self.read_more(from, length.parse().unwrap())?;
        } else if until_closed {
            from.read_to_end(&mut self.body)?;
        }
        Ok(self)
    }

    fn read_more(&mut self, from: &mut impl Read, length: usize) -> io::Result<()> {
        let start = self.body.len();
        self.body.resize(start + length, 0);
        from.read_exact(&mut self.body[start..])
    }

    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn path(&self) -> &str {
        self.target().split('?').next().unwrap()
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.target().split(['?', '&']).skip(1).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The status and attempts of a forwarded reply.
    pub fn tried(&self) -> (u16, u32) {
        (self.status(), self.header("countersign-attempts").unwrap().parse().unwrap())
    }

    /// The status and code of one of the proxy's own errors, such as `404 unknown_route`.
    #[track_caller]
    pub fn problem(&self) -> String {
        assert_eq!(self.header("content-type"), Some("application/problem+json"), "{} {}", self.line, self.text());
        assert!(self.header("proxy-status").unwrap().starts_with("countersign; error="));
        format!("{} {}", self.status(), self.json()["code"].as_str().unwrap())
    }
}

fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    from.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}
