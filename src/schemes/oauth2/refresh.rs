//! The refresh token grant: how it is sent, and what the issuer's replies mean. `account/grant/` keeps it.

use std::sync::Arc;

use super::{
    settings::Settings,
    token_endpoint::{TokenEndpoint, TokenReply},
};
use crate::{
    account::{
        Authorization, Issued, Issuer, LoginError, Pending, Setup, Vendor,
        grant::{Keeper, Objection, Outcome, Terms},
    },
    message::query,
    secret::{Fingerprint, Secret},
    settings::{At, Mistake},
    signing::Credential,
    state::Seal,
    upstream::Address,
};

/// GitHub and Slack have words of their own.
const BAD_GRANT: [&str; 3] = ["invalid_grant", "bad_refresh_token", "invalid_refresh_token"];

pub struct Refreshing {
    endpoint: TokenEndpoint,
    /// Names the grant in the store. It outlives the client's secret.
    id: Fingerprint,
    keeper: Arc<Keeper>,
    terms: Arc<Terms>,
    authorize_url: Option<String>,
    redirect_uri: Option<String>,
}

impl Refreshing {
    pub fn new(endpoint: TokenEndpoint, settings: Settings, setup: &mut Setup) -> Result<Self, Mistake> {
        let first_token =
            settings.refresh_token.as_ref().map(|source| setup.secret("refresh_token", source)).transpose()?;
        let grants = setup.route.grants;
        let seal = first_token.as_ref().or(grants.sealing.key.as_ref()).map(Seal::new).transpose()?;
        if seal.is_none() && grants.sealing.is_required {
            return Err("Redis holds a refresh token only encrypted; set `state.key`, or `refresh_token`")
                .at("authorize_url");
        }
        let authorize_url = settings
            .authorize_url
            .as_ref()
            .map(|url| page(url.trim(), &endpoint, &settings, setup))
            .transpose()
            .at("authorize_url")?;
        if let Some(uri) = &settings.redirect_uri
            && !Address::split(uri).is_ok_and(|(address, _)| !address.is_https() && address.host_port().is_loopback())
        {
            return Err("write a loopback URL, such as \"http://127.0.0.1:8765/callback\"").at("redirect_uri");
        }
        let remedy = match authorize_url {
            Some(_) => format!("run `countersign login {}`", setup.route.name),
            None => format!(
                "get a new `refresh_token` from the vendor, or set `authorize_url` and run `countersign login {}`",
                setup.route.name
            ),
        };
        let id = Fingerprint::of("grant")
            .and(first_token.as_ref().map_or_else(|| endpoint.audience.to_string(), |it| it.expose().to_owned()));
        let terms = Arc::new(Terms {
            first_token,
            seal,
            rotates: settings.rotates,
            client: endpoint.client_identity,
            audience: endpoint.audience,
            scope: endpoint.scope().to_owned(),
            remedy,
        });
        let keeper = grants.keepers.of(id, &terms);
        Ok(Self { endpoint, id, keeper, terms, authorize_url, redirect_uri: settings.redirect_uri })
    }

    async fn refresh(&self, token: Secret, with_scope: bool, vendor: &dyn Vendor) -> Outcome {
        let parameters = [("grant_type", "refresh_token"), ("refresh_token", token.expose())];
        match self.endpoint.spend(&parameters, with_scope, vendor).await {
            Ok(reply) => outcome_of(&reply),
            Err(LoginError::Lost(cause)) => Outcome::Unclear(cause),
            Err(error) => Outcome::NotActedOn(error),
        }
    }
}

/// Some issuers refuse with status 200.
fn outcome_of(reply: &TokenReply) -> Outcome {
    let (is_success, refresh) = (reply.reply.status.is_success(), reply.text("refresh_token"));
    let objection = match reply.error().as_deref() {
        _ if is_success && (refresh.is_some() || reply.text("access_token").is_some()) => {
            return Outcome::Tokens { access: reply.access_token(), refresh: refresh.map(str::to_owned) };
        }
        None if is_success => return Outcome::Unclear("the issuer's reply holds no token".into()),
        Some(error) if BAD_GRANT.contains(&error) => Objection::Grant,
        Some("invalid_request") => Objection::Request,
        _ => Objection::Other,
    };
    let advice = if objection == Objection::Grant { "" } else { "; check the keys in the route's `auth`" };
    Outcome::Refused { reason: format!("the refresh was refused: {}{advice}", reply.refusal()), objection }
}

fn page(url: &str, endpoint: &TokenEndpoint, settings: &Settings, setup: &Setup) -> Result<String, &'static str> {
    setup.permit(Address::split(url)?.0)?;
    let (page, mut given) = url.split_once('?').map_or((url, String::new()), |(page, given)| (page, given.to_owned()));
    let scope = settings.scope.0.join(" ");
    for (name, value) in [("response_type", "code"), ("client_id", &endpoint.client_id), ("scope", &scope)] {
        if !value.is_empty() && query::values(&given, name).next().is_none() {
            query::append(&mut given, name, value.as_bytes());
        }
    }
    Ok(format!("{page}?{given}"))
}

impl Issuer for Refreshing {
    fn account(&self) -> Fingerprint {
        // An account has one issuer, so routes that differ in `rotates` each need their own.
        let rotates = format!("{:?}", self.terms.rotates);
        self.id.and(self.endpoint.audience).and(self.endpoint.client_identity).and(rotates)
    }

    fn issue<'a>(&'a self, spent: Option<&'a Credential>, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        let send = move |token, with_scope| self.refresh(token, with_scope, vendor);
        Box::pin(self.keeper.obtain(vendor.store(), &self.terms, spent, send))
    }

    fn grant(&self) -> Option<(&Keeper, &Terms)> {
        Some((&self.keeper, &self.terms))
    }

    fn authorization(&self) -> Option<&dyn Authorization> {
        self.authorize_url.as_ref().map(|_| self as _)
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("token"))
    }
}

impl Authorization for Refreshing {
    fn redirect_uri(&self) -> Option<&str> {
        self.redirect_uri.as_deref()
    }

    fn url(&self, parameters: &[(&str, &str)]) -> String {
        let mut url = self.authorize_url.clone().unwrap_or_default();
        parameters.iter().for_each(|(name, value)| query::append(&mut url, name, value.as_bytes()));
        url
    }

    fn redeem<'a>(&'a self, parameters: &'a [(&'a str, &'a str)], vendor: &'a dyn Vendor) -> Pending<'a, ()> {
        const NONE: &str = "the issuer gave no refresh token; most want the scope `offline_access`, and Google \
                            `access_type=offline` in `authorize_url`";
        Box::pin(self.keeper.start_anew(vendor.store(), &self.terms, async move {
            // A code has its scope already.
            let reply = self.endpoint.spend(parameters, false, vendor).await?;
            let issued = reply.access_token()?;
            Ok((issued, reply.text("refresh_token").ok_or_else(|| LoginError::Refused(NONE.into()))?.to_owned()))
        }))
    }
}
