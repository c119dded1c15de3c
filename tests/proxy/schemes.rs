//! Every preset, and Digest, through the real binary. The unit tests compare their signatures with the vendors' SDKs.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use serde_json::Value;

use crate::support::*;

const VECTORS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors");
const TOKENS: &str = r#"{"token":"fetched-1","access_token":"fetched-1","result":{"access_token":"fetched-1"}}"#;

#[test]
fn every_preset_signs_a_request() {
    let (vendor, home) = (Mock::new(|_| reply(200, "", TOKENS)), Home::with(""));
    let vectors: Value = serde_json::from_slice(&fs::read(format!("{VECTORS}/presets.json")).unwrap()).unwrap();
    let presets = vectors["presets"].as_array().unwrap();
    let as_route = |(number, preset): (usize, &Value)| {
        let key = |(name, value): (&String, &Value)| {
            let Some(file) = value["file"].as_str() else { return format!(", {name} = {value}") };
            home.write(
                file,
                &fs::read_to_string(format!("{VECTORS}/keys/{file}"))
                    .unwrap()
                    .replace("https://issuer.test", &vendor.url),
            );
            format!(", {name}.file = '{file}'")
        };
        let keys: String = preset["keys"].as_object().unwrap().iter().map(key).collect();
        route(&number.to_string(), &vendor.url, &format!("{{ scheme = {}{keys} }}", preset["scheme"]), "")
    };
    home.write("countersign.toml", &presets.iter().enumerate().map(as_route).collect::<String>());
    let proxy = home.serve();
    for (number, preset) in presets.iter().enumerate() {
        vendor.forget();
        assert_eq!(
            proxy.send(&format!("POST /{number}/x"), "Content-Type: application/json", b"{}").tried(),
            (200, 1),
            "{}",
            preset["scheme"]
        );
        let (case, seen) = (&preset["cases"][0], vendor.last());
        let names: Vec<_> = case["headers"].as_object().unwrap().keys().collect();
        assert!(names.iter().all(|name| seen.header(name).is_some()), "{}", preset["scheme"]);
        assert!(!names.is_empty() || seen.header("authorization").or(seen.parameter("auth_signature")).is_some());
        assert_eq!(
            (vendor.seen().len() == 2, format!("{:?}", seen.headers).contains("fetched-1")),
            (case["login"].is_string(), case["login"].is_string())
        );
    }
    assert!(!proxy.stop().contains("WARN"));
}

#[test]
fn a_recipes_login_is_renewed_when_it_ends_or_is_refused() {
    let auth = format!(
        "{{ scheme = 'github-app', app_id = 1, installation_id = 2, private_key.file = '{VECTORS}/keys/rsa.pem' }}"
    );
    let (vendor, proxy) = pair(&auth, "");
    // By the vendor's clock, which is years behind, the first token lasts an hour and the second a second.
    let token = |name, end| {
        reply(
            201,
            "Date: Wed, 01 Jan 2020 00:00:00 GMT",
            format!(r#"{{"token":"{name}","expires_at":"2020-01-01T{end}Z"}}"#),
        )
    };
    vendor.script([token("first", "01:00:00"), reply(200, "", "")]);
    let sent = || (proxy.send("POST /v/x", "", b"1"), vendor.last().header("authorization").unwrap().to_owned()).1;
    assert_eq!(sent(), "Bearer first");
    pause(1100);
    assert_eq!((sent(), vendor.count("/access_tokens")), ("Bearer first".into(), 1));
    vendor.script([reply(401, "", ""), token("second", "00:00:01")]);
    assert_eq!(sent(), "Bearer second");
    pause(1100);
    vendor.script([token("third", "01:00:00")]);
    assert_eq!(sent(), "Bearer third");
}

#[test]
fn nonces_rise_on_arrival_across_routes() {
    let (last, is_busy) = (AtomicU64::new(0), AtomicBool::new(false));
    let vendor = Mock::new(move |request| {
        let nonce: u64 = request.text().strip_prefix("nonce=").unwrap().strip_suffix("&a=1").unwrap().parse().unwrap();
        let is_in_order = !is_busy.swap(true, SeqCst) && last.swap(nonce, SeqCst) < nonce;
        pause(5);
        is_busy.store(false, SeqCst);
        reply(if is_in_order { 200 } else { 400 }, "", "")
    });
    let kraken = "{ scheme = 'kraken', api_key = 'key', api_secret = 'c2VjcmV0' }";
    let proxy = Proxy::start(&(route("0", &vendor.url, kraken, "") + &route("1", &vendor.url, kraken, "")));
    assert_eq!(
        together(20, |n| proxy.send(&format!("POST /{}/0/private/Balance", n % 2), "", b"a=1&nonce=1").status()),
        [200; 20]
    );
}

#[test]
fn digest_answers_a_challenge_once_and_then_signs_ahead() {
    let is_stale = Arc::new(AtomicBool::new(false));
    let stale = is_stale.clone();
    let vendor = Mock::new(move |request| match (request.header("authorization"), stale.swap(false, SeqCst)) {
        (Some(_), true) => {
            reply(401, "WWW-Authenticate: Digest realm=\"r\", nonce=\"two\", qop=\"auth\", stale=true", "")
        }
        (Some(_), _) if request.path() != "/never" => reply(200, "", ""),
        _ => reply(401, "WWW-Authenticate: Basic realm=\"r\", Digest realm=\"r\", nonce=\"one\", qop=\"auth\"", ""),
    });
    let proxy = Proxy::start(&route("v", &vendor.url, "{ scheme = 'digest', username = 'u', password = 'p' }", ""));
    assert_eq!([(); 2].map(|()| proxy.send("POST /v/x", "", b"1").tried()), [(200, 2), (200, 1)]);
    is_stale.store(true, SeqCst);
    assert_eq!(proxy.get("/v/x").tried(), (200, 2));
    assert!(vendor.last().header("authorization").unwrap().contains("nonce=\"two\""));
    assert_eq!(proxy.get("/v/never").tried(), (401, 2));
}

#[test]
fn check_warns_of_bytes_under_a_tilde_and_sign_follows_a_vendors_example() {
    let risky = "{ scheme = 'recipe', recipe = { steps.q = 'query | percent_decode', headers.X = 'path ~ q' } }";
    // The worked example in Kraken's reference.
    let kraken = "{ scheme = 'kraken', api_key = 'key', api_secret = 'kQH5HW/8p1uGOVjbgWA7FunAmGO8lsSUXNsu3eow76sz84Q18fWxnyRzBHCd3pd5nE9qa99HAZtuZuj6F1huXg==' }";
    let home = Home::with(&(route("v", "https://api.test", risky, "") + &route("k", "https://api.test", kraken, "")));
    let (status, said) = home.run(&["check"]);
    assert!(status == 0 && said.contains("warning: routes.v.auth: headers.X: `~` fails on some requests"), "{said}");
    let (_, said) = home.run(&[
        "sign",
        "--nonce",
        "1616492376594",
        "-d",
        "ordertype=limit&pair=XBTUSD&price=37500&type=buy&volume=1.25",
        "/k/0/private/AddOrder",
    ]);
    assert!(
        said.contains("4/dpxb3iT4tp/ZCVEwSnEsLxx0bqyhLpdfOpc6fn7OR8+UClSV5n9E6aSS8MPtnRfp32bAb0nmbRn6H8ndwLUQ=="),
        "{said}"
    );
}
