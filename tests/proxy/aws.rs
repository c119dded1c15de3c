use crate::support::*;

const KEYS: &str =
    "{ scheme = 'aws-sigv4', service = 's3', region = 'eu-west-1', access_key_id = 'AKID', secret_access_key = 's' }";

#[test]
fn throttling_and_a_skewed_clock_are_ridden_out_even_by_a_put() {
    let (vendor, proxy) = pair(KEYS, "");
    let error = |code: &str| format!("<Error><Code>{code}</Code></Error>");
    vendor.script([
        reply(503, "", error("SlowDown")),
        reply(403, &date_header(86_400 * 2), error("RequestTimeTooSkewed")),
    ]);
    let presigned = "Authorization: AWS4-HMAC-SHA256 Credential=dummy\nX-Amz-Security-Token: dummy";
    assert_eq!(proxy.send("PUT /v/b/a%20b:c+d", presigned, b"data").tried(), (200, 3));

    let [first, _, last] = &vendor.seen()[..] else { panic!("three attempts") };
    assert_eq!((last.target(), last.header("x-amz-security-token")), ("/b/a%20b%3Ac%2Bd", None));
    assert!(last.header("x-amz-date").unwrap()[..8] > first.header("x-amz-date").unwrap()[..8]);
    assert!(last.header("authorization").unwrap().contains("SignedHeaders=host;x-amz-content-sha256;x-amz-date, "));
}

#[cfg(feature = "aws-chain")]
mod chain {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    const CHAIN: &str = "{ scheme = 'aws-sigv4', service = 'aps', region = 'eu-west-1', credentials = 'chain' }";

    fn key_used(proxy: &Proxy, vendor: &Mock) -> String {
        let reply = proxy.get("/v/x");
        assert_eq!(reply.status(), 200, "{}", reply.text());
        vendor.last().header("authorization").unwrap().split(['=', '/']).nth(1).unwrap().to_owned()
    }

    fn in_seconds(seconds: i64) -> String {
        format!("{:.0}", jiff::Timestamp::now() + jiff::SignedDuration::from_secs(seconds))
    }

    #[test]
    fn a_profile_is_read_again_when_its_token_has_expired() {
        let (vendor, proxy) = pair(CHAIN, "");
        let write = |id: &str| {
            proxy.home.write(".aws/credentials", &format!("[default]\naws_access_key_id={id}\naws_secret_access_key=s"))
        };
        std::fs::create_dir(proxy.home.path(".aws")).unwrap();
        write("OLD");
        assert_eq!(key_used(&proxy, &vendor), "OLD");
        write("NEW");
        vendor.script([reply(403, "x-amzn-errortype: ExpiredTokenException", "")]);
        assert_eq!(key_used(&proxy, &vendor), "NEW");
    }

    #[test]
    fn a_containers_keys_are_fetched_when_needed_and_renewed_before_they_end() {
        let (vendor, issued) = (Mock::ok(), AtomicUsize::new(0));
        let agent = Mock::new(move |_| {
            let (id, end) = (issued.fetch_add(1, SeqCst), in_seconds(5));
            reply(
                200,
                "",
                format!(r#"{{"AccessKeyId":"K{id}","SecretAccessKey":"s","Token":"t","Expiration":"{end}"}}"#),
            )
        });
        let proxy = Proxy::start_with(
            &route("v", &vendor.url, CHAIN, ""),
            &[("AWS_CONTAINER_CREDENTIALS_FULL_URI", &agent.url)],
        );
        assert_eq!(agent.connections(), 0);
        assert_eq!(key_used(&proxy, &vendor), "K0");
        assert_eq!(vendor.last().header("x-amz-security-token"), Some("t"));
        eventually("new keys", || key_used(&proxy, &vendor) == "K1");
    }

    #[test]
    fn a_role_is_assumed_with_the_environments_keys() {
        let keys = format!(
            "<AccessKeyId>ROLE</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>{}</Expiration>",
            in_seconds(3600)
        );
        let result = format!("<AssumeRoleResult><Credentials>{keys}</Credentials></AssumeRoleResult>");
        let (vendor, sts) = (
            Mock::ok(),
            Mock::new(move |_| reply(200, "", format!("<AssumeRoleResponse>{result}</AssumeRoleResponse>"))),
        );
        let auth = CHAIN.replace(" }", ", role_arn = 'arn:aws:iam::123456789012:role/reader' }");
        let variables =
            [("AWS_ENDPOINT_URL", &*sts.url), ("AWS_ACCESS_KEY_ID", "BASE"), ("AWS_SECRET_ACCESS_KEY", "s")];
        let proxy = Proxy::start_with(&route("v", &vendor.url, &auth, ""), &variables);
        assert_eq!(together(4, |_| key_used(&proxy, &vendor)), ["ROLE"; 4]);
        let [call] = &sts.seen()[..] else { panic!("one call") };
        assert!(call.text().contains("role%2Freader") && call.header("authorization").unwrap().contains("BASE"));
    }

    #[test]
    fn finding_no_keys_is_a_clear_error() {
        let reply = pair(CHAIN, "").1.get("/v/x");
        assert_eq!(reply.problem(), "502 upstream_login_failed");
        assert!(reply.text().contains("found no keys"), "{}", reply.text());
    }
}

#[test]
fn a_signing_name_keeps_the_capitals_that_aws_gives_it() {
    for (written, signed) in [("IoTSecuredTunneling", "IoTSecuredTunneling"), ("DynamoDB", "dynamodb")] {
        let keys = "access_key_id = 'i', secret_access_key = 's'";
        let (vendor, proxy) =
            pair(&format!("{{ scheme = 'aws-sigv4', service = '{written}', region = 'r', {keys} }}"), "");
        proxy.get("/v/");
        assert!(vendor.last().header("authorization").unwrap().contains(&format!("/r/{signed}/aws4_request")));
    }
}

#[test]
fn s3_express_gives_no_session_and_the_error_says_what_to_set() {
    let auth =
        "{ scheme = 'aws-sigv4', service = 's3express', region = 'r', access_key_id = 'i', secret_access_key = 's' }";
    let (vendor, proxy) = pair(auth, "");
    for target in ["/v/?session", "/v/bucket?session="] {
        let refusal = proxy.get(target);
        assert_eq!(refusal.problem(), "403 credential_endpoint");
        assert!(refusal.text().contains("AWS_S3_DISABLE_EXPRESS_SESSION_AUTH=true"));
    }
    assert_eq!((proxy.get("/v/bucket?list-type=2").status(), vendor.seen().len()), (200, 1));
}
