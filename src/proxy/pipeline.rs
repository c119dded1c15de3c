//! A request's life:
//!
//! ```text
//! by prefix ─┐
//!            ├→ admit caller → match route → check target → read body → exchange with the vendor → reply
//! by host ───┘
//! ```

use http::{HeaderValue, Method, Response, Version, header, request::Parts};

use super::{
    entrance::Entrance,
    record::{REVOKED, Record, Recorded},
    reply::{self, ErrorForm, Outgoing, cors, links::Mount},
    request::{
        inbound,
        upload::{self, Incoming, Upload},
    },
    running::Proxy,
};
use crate::{
    access,
    config::Redact,
    exchange::{self, Code, Problem},
    forward_proxy::Progress,
    message::{Body, headers},
};

impl Proxy {
    pub async fn handle(&self, mut head: Box<Parts>, body: impl Incoming, entrance: &Entrance) -> Response<Recorded> {
        let protocol = inbound::protocol(&head);
        let mut record = Box::new(Record::begin(&head, protocol, &self.metrics, self.logs_access));
        let (origin, form) = (self.access.allowed_origin(&head), ErrorForm::of(&head));
        self.witness().inspect(|witness| witness.note(Progress::Reached));
        let outcome = match &origin {
            Some(_) if access::is_preflight(&head) => Ok(cors::preflight(&head)),
            _ if head.method == Method::CONNECT => Box::pin(self.connect(&mut head, entrance, &mut record)).await,
            _ if let Some(answer) = self.answer_as_platform(&head, entrance) => Ok(answer),
            _ => {
                let upload = Upload::new(body, &head);
                self.forward(&mut head, upload, entrance, &mut record).await
            }
        };
        let mut response =
            outcome.inspect(|response| record.status = Some(response.status())).unwrap_or_else(|problem| {
                record.fail(&problem);
                form.reply(&problem)
            });
        if record.effort.attempts > 0 {
            response.headers_mut().insert(reply::ATTEMPTS.clone(), reply::count(record.effort.attempts));
        }
        cors::allow_origin(response.headers_mut(), origin);
        let revoked = record.caller.as_deref().map(|caller| self.allowances.of(Some(caller)).revoked.clone());
        response.map(|body| Recorded::new(body, record, revoked))
    }

    async fn forward(
        &self,
        head: &mut Parts,
        upload: Upload<impl Incoming>,
        entrance: &Entrance,
        record: &mut Record,
    ) -> Result<Response<Outgoing>, Problem> {
        let (named_host, protocol) = (self.named_host(head, entrance), record.protocol);
        let matched = match &named_host {
            None => self.match_prefix(head, entrance, record)?,
            Some(origin) => match self.match_host(head, origin, entrance, record)? {
                Some(matched) => matched,
                None => return Box::pin(self.pass_through(head, upload, origin, entrance, record)).await,
            },
        };
        self.witness().inspect(|witness| witness.note(Progress::Handled));
        let (route, host) = (matched.route, head.headers.get(header::HOST).cloned());
        let is_browser = access::is_browser(&head.headers);
        let mut request = matched.prepare(head, protocol)?;
        record.caller.iter().for_each(|caller| caller.scrub(&mut request));
        inbound::add_route_headers(&route.config, &mut request);
        let allowance = self.allowances.of(record.caller.as_deref());
        record.room = Some(allowance.requests.take(1).ok_or_else(Problem::too_many_requests)?);
        request.body = upload.read(&route.config, protocol, allowance).await?;
        inbound::check_form(&request).await?;
        inbound::guard_credentials(&route.config, &request)?;

        let client = matched.client.speaking(protocol);
        let outcome = tokio::select! {
            biased;
            outcome = exchange::forward(route, &client, &request, Some(allowance), &mut record.effort) => outcome,
            () = allowance.revoked.cancelled(), if matches!(request.body, Body::Stream(_)) => {
                return Err(Problem::new(Code::Unauthenticated, REVOKED));
            }
        };
        let mut answer = outcome.map_err(|problem| upload::blame(problem, &request.body, &route.config, protocol))?;
        let switched = answer.reply.switched.take();
        let masked =
            (switched.is_some() && route.config.redact == Redact::All).then(|| route.secrets(&answer.additions));
        let host = head.uri.authority().map(|it| it.as_str().as_bytes()).or(host.as_ref().map(|it| it.as_bytes()));
        let moved_to = answer.moved_to.take();
        let mount = Mount {
            upstream: moved_to.as_deref().unwrap_or(&matched.client.address),
            prefix: &route.config.prefix,
            requested: &request.path,
            host,
            local: entrance.local,
            is_secure: entrance.peer.is_some(),
            is_browser,
        };
        let mut response = reply::forwarded(answer, route, named_host.is_none().then_some(&mount)).await;
        if head.version < Version::HTTP_2 && headers::is_grpc(response.headers()) {
            // In HTTP/1 only the trailers that were announced are sent.
            let status = HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");
            response.headers_mut().insert(header::TRAILER, status);
        }
        if let Some(vendor) = switched {
            headers::upgrade_to_websocket(response.headers_mut());
            entrance.hand_over(head, self.relay_to(vendor, masked, record));
        }
        Ok(response)
    }
}
