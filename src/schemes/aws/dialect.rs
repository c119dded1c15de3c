//! AWS's errors. The code is in a header, in XML or in JSON, depending on the service.

use serde_json::Value;

use crate::{
    message::headers,
    signing::{ReplyView, Verdict, between},
};

/// The codes that the AWS SDKs treat as throttling, less those that mean a conflict or a spent quota.
const THROTTLED: [&str; 12] = [
    "Throttling",
    "ThrottlingException",
    "ThrottledException",
    "RequestThrottled",
    "RequestThrottledException",
    "TooManyRequestsException",
    "ProvisionedThroughputExceededException",
    "RequestLimitExceeded",
    "BandwidthLimitExceeded",
    "SlowDown",
    "PriorRequestNotComplete",
    "EC2ThrottledException",
];
const EXPIRED: [&str; 3] = ["ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired"];
const BADLY_SIGNED: [&str; 6] = [
    "RequestTimeTooSkewed",
    "RequestExpired",
    "RequestInTheFuture",
    "InvalidSignatureException",
    "SignatureDoesNotMatch",
    "AuthFailure",
];

pub fn judge(reply: &ReplyView) -> Verdict {
    if reply.status.as_u16() < 400 {
        return Verdict::Final;
    }
    let content = String::from_utf8_lossy(reply.content);
    let json: Value = serde_json::from_str(&content).unwrap_or_default();
    let field = |names: &[&str]| names.iter().find_map(|name| json.get(name)?.as_str());
    let code = headers::text(reply.headers, "x-amzn-errortype")
        .or_else(|| field(&["__type", "code", "Code"]))
        .or_else(|| between(&content, "<Code>", "</Code>").filter(|_| json.is_null()))
        // As in `com.amazonaws.dynamodb#ThrottlingException`, or `ThrottlingException:http://…`.
        .and_then(|code| code.split(':').next()?.rsplit('#').next())
        .unwrap_or_default();
    let message = field(&["message", "Message"]).unwrap_or_default();

    match (reply.status.as_u16(), code) {
        _ if THROTTLED.contains(&code) => Verdict::RateLimited,
        // Kinesis uses this code for its rate limit, and others for a quota.
        (_, "LimitExceededException") if message.contains("Rate exceeded") => Verdict::RateLimited,
        _ if EXPIRED.contains(&code) => Verdict::Expired,
        _ if BADLY_SIGNED.contains(&code) => Verdict::Refused,
        // OpenSearch and API Gateway may give a message and no code.
        (403, "") if message.contains("token included in the request is expired") => Verdict::Expired,
        (401 | 403, _) => Verdict::Refused,
        _ => Verdict::of_status(reply.status),
    }
}
