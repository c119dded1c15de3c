//! What a route for all of AWS must still keep from its callers.

use crate::message::{Body, Request, headers, query};

/// Labels in the names of hosts where a customer's own code reads the request, and could replay its signature.
const CUSTOMER_RUN: [&str; 13] = [
    "execute-api",
    "elb",
    "compute",
    "compute-1",
    "lambda-url",
    "appsync-api",
    "appsync-realtime-api",
    "eks",
    "elasticbeanstalk",
    "awsapprunner",
    "awsglobalaccelerator",
    "cloudfront",
    "vpc-lattice-svcs",
];

/// Every other call to STS is taken to return keys, so that a new one is closed too.
const HARMLESS_IN_STS: [&str; 3] = ["GetCallerIdentity", "GetAccessKeyInfo", "DecodeAuthorizationMessage"];

const RETURN_KEYS: [&str; 8] = [
    "AssumeRole",
    "AssumeRoleWithSAML",
    "AssumeRoleWithWebIdentity",
    "AssumeRoot",
    "GetSessionToken",
    "GetFederationToken",
    "CreateAccessKey",
    "CreateServiceSpecificCredential",
];

/// AWS's own APIs have such a label first, as in `eks.eu-west-1.amazonaws.com`.
pub fn is_run_by_a_customer(host: &str) -> bool {
    host.split('.').skip(1).any(|label| CUSTOMER_RUN.contains(&label) || label.starts_with("vpce-svc-"))
}

pub fn returns_keys(request: &Request, service: &str) -> bool {
    let (is_sts, is_iam) = (service.eq_ignore_ascii_case("sts"), service.eq_ignore_ascii_case("iam"));
    let is_form = headers::text(&request.headers, "content-type").is_some_and(|kind| kind.contains("urlencoded"));
    let form = match &request.body {
        _ if !(is_sts || is_iam || is_form) => "".into(),
        Body::Memory(bytes) if !request.headers.contains_key("content-encoding") => String::from_utf8_lossy(bytes),
        _ if is_sts || is_iam => return true,
        _ => "".into(),
    };
    let named = |text| query::values_named(text, |name| name.eq_ignore_ascii_case(b"Action") || name == b"Operation");
    let target = headers::items(&request.headers, &http::HeaderName::from_static("x-amz-target"));
    let target = target.filter_map(|target| target.rsplit('.').next()).map(|action| action.as_bytes().into());
    let actions: Vec<_> = named(request.query()).chain(named(&form)).chain(target).collect();
    let is_among = |action: &[u8], list: &[&str]| list.iter().any(|it| it.as_bytes().eq_ignore_ascii_case(action));
    match is_sts {
        true => {
            actions.is_empty()
                || request.path != "/"
                || !actions.iter().all(|action| is_among(action, &HARMLESS_IN_STS))
        }
        false => actions.iter().any(|action| is_among(action, &RETURN_KEYS)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schemes::test_support::request;

    #[test]
    fn customers_hosts_are_told_from_aws_own() {
        let customers = "a1.execute-api.eu-west-1 lb-1.eu-west-1.elb lb-1.elb.eu-west-1 ec2-1-2-3-4.compute-1 ec2-1-2-3-4.eu-west-1.compute";
        for host in customers.split_whitespace() {
            assert!(is_run_by_a_customer(&format!("{host}.amazonaws.com")), "{host}");
        }
        for host in "eks.eu-west-1 ec2.eu-west-1 cloudfront compute-optimizer.eu-west-1 b.s3.eu-west-1".split(' ') {
            assert!(!is_run_by_a_customer(&format!("{host}.amazonaws.com")), "{host}");
        }
    }

    #[test]
    fn calls_that_return_keys() {
        for (service, line, body, wanted) in [
            ("sts", "POST /", "Action=GetCallerIdentity&Version=2011-06-15", false),
            ("sts", "POST /", "Version=1&%41ction=Assume%52ole", true),
            ("STS", "POST /?Action=GetCallerIdentity", "Action=GetSessionToken", true),
            ("sts", "GET /?Action=SomethingNew", "", true),
            ("sts", "POST /", "{}", true),
            ("iam", "POST /", "Action=CreateAccessKey", true),
            ("iam", "POST /", "Action=ListUsers", false),
            ("s3", "PUT /b/k", "Action=AssumeRole", false),
        ] {
            assert_eq!(returns_keys(&request(line, "", body), service), wanted, "{service} {line} {body}");
        }
    }
}
