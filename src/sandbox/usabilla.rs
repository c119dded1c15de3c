use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::digest::{SHA256, digest};
use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
    routing::any,
};
use parking_lot::Mutex;
use serde_json::json;

use super::common::{fresh_date, header, mac, parameters, reply};

const ACCESS_KEY: &str = "sandbox-access-key";
const SECRET_KEY: &str = "sandbox-secret-key";

/// When `/live/apps`, which allows one request a second, last answered.
type LastCall = Arc<Mutex<Option<Instant>>>;

pub fn route(url: &str) -> String {
    format!(
        "[routes.usabilla]\nupstream = '{url}'\n\
         auth = {{ scheme = 'usabilla', access_key = '{ACCESS_KEY}', secret_key = '{SECRET_KEY}' }}\n"
    )
}

pub fn router() -> Router {
    Router::new().route("/live/{*rest}", any(answer)).with_state(LastCall::default())
}

async fn answer(State(last_call): State<LastCall>, request: Parts, body: Bytes) -> Response {
    if let Err(error) = verify(&request, &body) {
        return reply(StatusCode::FORBIDDEN, json!({ "error": error }));
    }
    let item = match request.uri.path().split('/').skip(2).collect::<Vec<_>>()[..] {
        ["websites", "button"] => json!({ "id": "8d73568ac2be", "name": "Checkout feedback" }),
        ["websites", "button", _, "feedback"] => json!({ "id": "5499612ec469", "rating": 5, "comment": "Easy to use" }),
        ["apps"] => {
            let mut last_call = last_call.lock();
            if last_call.is_some_and(|last| last.elapsed() < Duration::from_secs(1)) {
                let refusal = reply(StatusCode::TOO_MANY_REQUESTS, json!({ "error": "RateLimitExceeded" }));
                return ([("retry-after", "1")], refusal).into_response();
            }
            *last_call = Some(Instant::now());
            json!({ "id": "a1b2c3d4e5f6", "name": "Shop for iOS", "status": "active" })
        }
        _ => return reply(StatusCode::NOT_FOUND, json!({ "error": "NotFound" })),
    };
    reply(StatusCode::OK, json!({ "items": [item], "count": 1, "hasMore": false, "lastTimestamp": 1419340238645_u64 }))
}

fn verify(request: &Parts, body: &[u8]) -> Result<(), &'static str> {
    let given =
        Some(header(&request.headers, "authorization")).filter(|it| !it.is_empty()).ok_or("SignatureMissing")?;
    let time = fresh_date(&request.headers).ok_or("DateError")?;
    let (stamp, day) = (time.strftime("%Y%m%dT%H%M%SZ"), time.strftime("%Y%m%d").to_string());

    let escape = |bytes: Vec<u8>| -> String {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
        bytes.into_iter().map(|b| if is_plain(b) { char::from(b).to_string() } else { format!("%{b:02X}") }).collect()
    };
    let mut pairs: Vec<_> =
        parameters(request.uri.query().unwrap_or_default()).map(|(n, v)| (escape(n), escape(v))).collect();
    pairs.sort();
    let query = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");

    let sha256 = |bytes: &[u8]| hex::encode(digest(&SHA256, bytes));
    let (method, path) = (&request.method, request.uri.path().replace('*', "%2A"));
    let (date, host) = (header(&request.headers, "date"), header(&request.headers, "host"));
    let canonical = format!("{method}\n{path}\n{query}\ndate:{date}\nhost:{host}\n\ndate;host\n{}", sha256(body));
    let to_sign = format!("USBL1-HMAC-SHA256\n{stamp}\n{day}/usbl1_request\n{}", sha256(canonical.as_bytes()));
    let signature = hex::encode(mac(mac(mac(format!("USBL1{SECRET_KEY}"), &day), "usbl1_request"), to_sign));
    let wanted = format!(
        "USBL1-HMAC-SHA256 Credential={ACCESS_KEY}/{day}/usbl1_request, SignedHeaders=date;host, Signature={signature}"
    );
    if given == wanted { Ok(()) } else { Err("SignatureDoesNotMatch") }
}
