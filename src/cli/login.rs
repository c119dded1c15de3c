//! The authorization code flow, with PKCE (RFC 7636) and a loopback redirect (RFC 8252).

use std::{net::Ipv4Addr, time::Duration};

use axum::Router;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{StatusCode, Uri};
use sha2::{Digest, Sha256};
use tokio::{net::TcpListener, sync::mpsc, time::timeout};

use super::{
    args::ConfigFile,
    output::{self, Outcome},
};
use crate::{
    exchange::LoginClient,
    message::query,
    proxy::Proxy,
    secret::{Fingerprint, Secret},
    settings::{Span, suggest},
    upstream::Address,
};

const MAX_WAIT: Duration = Duration::from_mins(10);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// The name of a route that has `authorize_url`
    route: String,
}

pub async fn run(Args { file, route: name }: Args) -> Outcome {
    let proxy = Proxy::start(file.loader().load().0?, None).await?;
    let names: Vec<&str> = proxy.routes().iter().map(|route| route.config.name.as_str()).collect();
    let route = proxy
        .routes()
        .iter()
        .find(|route| route.config.name == name)
        .ok_or_else(|| format!("unknown route; {}", suggest(&name, &names)))?;
    let authorization = route.config.issuer.as_ref().and_then(|issuer| issuer.authorization());
    let authorization =
        authorization.ok_or("this route needs `scheme = \"oauth2\"` and an `authorize_url` for that")?;

    let (listener, redirect_uri) = listen(authorization.redirect_uri()).await?;
    let (state, verifier) = (Secret::random()?, Secret::random()?);
    let challenge = URL_SAFE_NO_PAD.encode(Sha256::digest(verifier.expose()));
    let url = authorization.url(&[
        ("redirect_uri", &redirect_uri),
        ("state", state.expose()),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
    ]);
    output::print(&format!("Open this page in a browser on this machine:\n\n  {url}\n\n"))?;

    let returned = timeout(MAX_WAIT, wait_for_the_browser(listener, &state)).await;
    let returned =
        returned.ok().flatten().ok_or_else(|| format!("the browser did not come back within {}", Span(MAX_WAIT)))?;
    let field = |name| query::values(&returned, name).next().map(|value| String::from_utf8_lossy(&value).into_owned());
    let refusal = || {
        format!(
            "the issuer gave no code: {}",
            [field("error"), field("error_description")].map(Option::unwrap_or_default).join(" ").escape_debug()
        )
    };
    let code = field("code").ok_or_else(refusal)?;

    let vendor = LoginClient::unprompted(route);
    let grant = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &redirect_uri),
        ("code_verifier", verifier.expose()),
    ];
    authorization.redeem(&grant, &*vendor).await?;
    output::print(&format!("The route {name} is logged in. A running proxy needs no restart.\n"))
}

async fn listen(registered: Option<&str>) -> Outcome<(TcpListener, String)> {
    let wanted = registered.map(Address::split).transpose()?.map(|(address, _)| address.host_port());
    let address =
        wanted.map_or((Ipv4Addr::LOCALHOST.into(), 0), |it| (it.ip().unwrap_or(Ipv4Addr::LOCALHOST.into()), it.port));
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| format!("cannot listen for the redirect on port {}: {error}", address.1))?;
    let own = format!("http://{}/callback", listener.local_addr()?);
    Ok((listener, registered.map_or(own, str::to_owned)))
}

/// Gives the query of the first request that has the right `state`. Any other is turned away, and ends nothing.
async fn wait_for_the_browser(listener: TcpListener, state: &Secret) -> Option<String> {
    let ((found, mut returned), wanted) = (mpsc::channel(1), Fingerprint::of(state.expose()));
    let page = move |uri: Uri| async move {
        let given = uri.query().unwrap_or_default();
        if !query::values(given, "state").next().is_some_and(|state| Fingerprint::of(state).matches(wanted)) {
            return (StatusCode::BAD_REQUEST, "This is not the login that Countersign is waiting for.\n");
        }
        let _ = found.try_send(given.to_owned());
        (StatusCode::OK, "You can close this page. The terminal shows the result.\n")
    };
    tokio::spawn(axum::serve(listener, Router::new().fallback(page)).into_future());
    returned.recv().await
}
