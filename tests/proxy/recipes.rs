use crate::support::*;

const RECIPE: &str = r#"
secrets = ["secret"]
replies = [{ status = 400, contains = "slow down", means = "rate_limited" }]
steps.signature = '[method, path, body] | join("\n") | hmac_sha256(secret) | hex'
headers.X-Signature = 'signature'
"#;

#[test]
fn a_users_recipe_signs_backs_off_and_reloads() {
    let vendor = Mock::ok();
    let home = Home::with(&route("v", &vendor.url, "{ scheme = 'recipe', recipe = 'acme.toml', secret = 's' }", ""));
    home.write("acme.toml", RECIPE);
    let (proxy, body) = (home.serve(), b"{{ secret }}\xFF".repeat(200_000));
    vendor.script([reply(400, "", "Slow down")]);
    assert_eq!(proxy.send("POST /v/x", "X-Signature: mine", &body).tried(), (200, 2));
    assert_eq!(vendor.last().header("x-signature").unwrap(), hmac_hex("s", &[b"POST\n/x\n", &body[..]].concat()));

    home.write("acme.toml", &RECIPE.replace("hmac_sha256", "hmac_sah256"));
    let (status, said) = home.run(&["check"]);
    assert!(status == 1 && said.contains("routes.v.auth.recipe: acme.toml: steps.signature: unknown filter"), "{said}");

    home.write("acme.toml", &RECIPE.replace("body]", "body | base64]"));
    eventually("the new recipe applies", || proxy.send("POST /v/x", "", &body).status() == 413);
}

#[test]
fn a_preset_gets_clock_repair_in_its_own_dialect() {
    let (vendor, proxy) = pair("{ scheme = 'binance', api_key = 'k', api_secret = 's' }", "");
    vendor.script([reply(400, &date_header(-3600), r#"{"code":-1021,"msg":"Timestamp"}"#)]);
    assert_eq!(proxy.send("POST /v/api/v3/order?timestamp=1&symbol=A", "", b"q=1").tried(), (200, 2));

    let [first, second] =
        [0, 1].map(|index| vendor.seen()[index].parameter("timestamp").unwrap().parse::<i64>().unwrap());
    assert!(first - second > 3_500_000);
    let query = format!("symbol=A&timestamp={second}");
    let signature = hmac_hex("s", format!("{query}q=1").as_bytes());
    assert_eq!(vendor.last().target(), format!("/api/v3/order?{query}&signature={signature}"));
}
