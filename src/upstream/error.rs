use std::{error::Error, io, iter, time::Duration};

use crate::settings::Span;

/// Why an attempt got no reply. The variant says whether the vendor can have acted on the request.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    /// Never sent.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    /// Never sent.
    #[error("cannot connect within {}; `connect_timeout` sets this wait", Span(*.0))]
    ConnectTimedOut(Duration),
    /// Never sent, and another attempt would fail in the same way.
    #[error("TLS failed: {0}")]
    Tls(String),
    /// Never sent.
    #[error("the signed target is too long, or is not valid in a URL")]
    Malformed,
    #[error("the connection failed after the request was sent, so the vendor may have acted on it: {0}")]
    Lost(String),
    #[error("nothing came for {}, and the vendor may have acted on the request; `timeout` sets this wait", Span(*.0))]
    TimedOut(Duration),
}

impl SendError {
    pub fn may_have_arrived(&self) -> bool {
        matches!(self, Self::Lost(_) | Self::TimedOut(_))
    }

    pub(super) fn connecting(error: &(dyn Error + 'static)) -> Self {
        match cause::<rustls::Error>(error) {
            Some(tls) => Self::Tls(super::tls::explain(tls)),
            None => Self::Unreachable(describe(error)),
        }
    }

    pub(super) fn sending(error: &hyper::Error) -> Self {
        use rustls::AlertDescription::{BadCertificate, CertificateExpired, CertificateRequired, UnknownCA};
        // In TLS 1.3 the server's verdict on a client certificate comes after the handshake.
        let certificate_refused = matches!(
            cause(error),
            Some(rustls::Error::AlertReceived(BadCertificate | CertificateExpired | CertificateRequired | UnknownCA))
        );
        // HTTP/2 promises that neither of these streams was processed (RFC 9113, section 8.7).
        let turned_away = cause::<h2::Error>(error)
            .is_some_and(|h2| h2.is_remote() && (h2.is_go_away() || h2.reason() == Some(h2::Reason::REFUSED_STREAM)));
        if certificate_refused || turned_away { Self::connecting(error) } else { Self::Lost(describe(error)) }
    }
}

/// An error with all its causes.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let mut texts: Vec<String> = causes(error).map(ToString::to_string).collect();
    texts.dedup();
    texts.join(": ")
}

fn cause<'a, T: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a T> {
    causes(error).find_map(|error| error.downcast_ref())
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |error| match error.downcast_ref::<io::Error>() {
        // `source` would skip the error that an I/O error wraps.
        Some(io) => io.get_ref().map(|inner| inner as &dyn Error),
        None => (*error).source(),
    })
}
