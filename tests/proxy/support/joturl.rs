//! JotUrl's login and sessions.

use std::{collections::HashSet, io::Read, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::{Message, Mock, Reply, hmac_hex, reply};

pub const JOTURL: &str =
    "{ scheme = 'joturl', username = 'a@example.com', public_key = 'public-0411fe', private_key = 'private-5e21d3' }";

#[derive(Default)]
pub struct Account {
    pub sessions: HashSet<String>,
    pub logins: usize,
    pub forgets_sessions: bool,
    pub skew_seconds: i64,
    pub hides_date: bool,
}

pub struct JotUrl {
    pub mock: Mock,
    pub account: Arc<Mutex<Account>>,
}

impl JotUrl {
    pub fn start() -> Self {
        let account = Arc::new(Mutex::new(Account::default()));
        let shared = account.clone();
        let mock = Mock::new(move |request| {
            let mut account = shared.lock();
            account.intercept(request).unwrap_or_else(|| match request.path() {
                "/invalid" => account.envelope(request, 500, "INVALID alias", "\"INVALID session\""),
                "/apis/limits" => account.envelope(request, 200, "OK", r#"{"primary":{"limit":500,"unit":"HOUR"}}"#),
                _ => account.envelope(request, 200, "OK", "[]"),
            })
        });
        Self { mock, account }
    }

    pub fn route(&self, more: &str) -> String {
        super::route("v", &self.mock.url, JOTURL, more)
    }

    pub fn logins(&self) -> usize {
        self.account.lock().logins
    }

    pub fn expire_sessions(&self) {
        self.account.lock().sessions.clear();
    }
}

impl Account {
    /// Answers everything but a call with a good session.
    pub fn intercept(&mut self, request: &Message) -> Option<Reply> {
        if request.path() == "/timestamp" {
            return Some(self.envelope(request, 200, "OK", &format!(r#"{{"timestamp":{}}}"#, self.now().as_second())));
        }
        if request.path() != "/users/login" {
            let given = |name: &str| request.parameter(&format!("_{name}")).or(request.header(name));
            let is_good = given("sid").is_some_and(|it| self.sessions.contains(it) && self.is_hash(it, given("h")));
            return (!is_good).then(|| self.envelope(request, 500, "INVALID session", "[]"));
        }
        self.logins += 1;
        let password = request.parameter("password");
        if !self.is_hash("public-0411fe", password) {
            return Some(self.envelope(request, 500, &format!("INVALID password {}", password?), "[]"));
        }
        let session = format!("session-{:08}", self.logins);
        self.sessions.extend((!self.forgets_sessions).then(|| session.clone()));
        Some(self.envelope(request, 200, "OK", &format!(r#"{{"session_id":"{session}"}}"#)))
    }

    fn now(&self) -> Timestamp {
        Timestamp::now() + SignedDuration::from_secs(self.skew_seconds)
    }

    fn is_hash(&self, value: &str, claimed: Option<&str>) -> bool {
        [-5, 5].into_iter().any(|seconds| {
            let minute = (self.now() + SignedDuration::from_secs(seconds)).strftime("%Y-%m-%dT%H:%MZ");
            claimed == Some(&hmac_hex("private-5e21d3", format!("{value}:{minute}").as_bytes()))
        })
    }

    fn envelope(&self, request: &Message, code: u16, text: &str, result: &str) -> Reply {
        let json = format!(r#"{{"status":{{"code":{code},"text":"{text}"}},"result":{result}}}"#);
        let mut body = match request.parameter("format") {
            Some("jsonp") => format!("f({json})"),
            Some("xml") => format!("<?xml?><r><status><text>{text}</text></status><result>{result}</result></r>"),
            Some("txt") => format!("status_code={code}\nstatus_text={text}\nresult={result}"),
            Some("plain") => result.to_owned(),
            _ => json,
        }
        .into_bytes();
        let mut headers = "Access-Control-Allow-Origin: *\n".to_owned();
        if !self.hides_date {
            headers += &date_header(self.skew_seconds);
        }
        if request.header("accept-encoding") == Some("gzip") {
            let plain = std::mem::take(&mut body);
            flate2::read::GzEncoder::new(&plain[..], Default::default()).read_to_end(&mut body).unwrap();
            headers += "Content-Encoding: gzip";
        }
        reply(code, &headers, body)
    }
}

pub fn date_header(skew_seconds: i64) -> String {
    format!("Date: {}\n", (Timestamp::now() + SignedDuration::from_secs(skew_seconds)).strftime("%a, %d %b %Y %T GMT"))
}
