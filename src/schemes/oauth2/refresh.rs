//! The refresh token grant. An issuer that rotates tokens revokes the grant if one is spent twice, so each refresh is:
//!
//! ```text
//! lock → read → record the attempt → send → record the outcome → use
//! ```

use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{
    grant::{Dead, Grant},
    settings::Settings,
    token_endpoint::{TokenEndpoint, TokenReply},
};
use crate::{
    account::{Authorization, Issued, Issuer, LoginError, Pending, Vendor, refreshes},
    message::query,
    secret::{Fingerprint, Secret},
    settings::{At, Mistake},
    signing::{Credential, Setup},
    state::{GrantStore, Record, Seal},
    upstream::Address,
};

/// How long an outcome is offered to a store that is down, with the lock and the process held. It is remembered after that.
const MAX_STORING: Duration = Duration::from_secs(10);
const STORE_EVERY: Duration = Duration::from_millis(200);

/// GitHub has a word of its own.
const DEAD: [&str; 2] = ["invalid_grant", "bad_refresh_token"];

pub struct Refreshing {
    endpoint: TokenEndpoint,
    /// Names the grant in the store. It outlives the client's secret.
    id: Fingerprint,
    first_token: Option<Secret>,
    seal: Option<Seal>,
    rotates: Option<bool>,
    authorize_url: Option<String>,
    redirect_uri: Option<String>,
    /// How to get a new grant.
    remedy: String,
    /// An attempt that was not sent, though its record may have reached the store.
    unsent: Mutex<Option<u64>>,
}

impl Refreshing {
    pub fn new(endpoint: TokenEndpoint, settings: Settings, setup: &mut Setup) -> Result<Self, Mistake> {
        let first_token =
            settings.refresh_token.as_ref().map(|source| setup.secret("refresh_token", source)).transpose()?;
        let seal = first_token.as_ref().or(setup.sealing.key.as_ref()).map(Seal::new).transpose()?;
        if seal.is_none() && setup.sealing.is_required {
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
            Some(_) => format!("run `countersign login {}`", setup.route_name),
            None => format!(
                "get a new `refresh_token` from the vendor, or set `authorize_url` and run `countersign login {}`",
                setup.route_name
            ),
        };
        let id = Fingerprint::of("grant")
            .and(first_token.as_ref().map_or_else(|| endpoint.audience.to_string(), |it| it.expose().to_owned()));
        let (rotates, redirect_uri) = (settings.rotates, settings.redirect_uri);
        Ok(Self { endpoint, id, first_token, seal, rotates, authorize_url, redirect_uri, remedy, unsent: None.into() })
    }

    async fn obtain(&self, spent: Option<&Credential>, vendor: &dyn Vendor) -> Result<Issued, LoginError> {
        let store = GrantStore::of(self.id, vendor.state());
        let (lock, _under_way) = (store.lock().await.map_err(cannot_store)?, refreshes::begin()?);
        lock.during(async {
            let (generation, grant) = match (store.load().await.map_err(cannot_store)?, &self.first_token) {
                (Some(record), _) => (
                    record.generation,
                    Grant::open(&record, self.id, self.seal.as_ref()).map_err(|cause| self.needs_login(cause))?,
                ),
                (None, Some(token)) => (0, Grant::new(token.expose())),
                (None, None) => return Err(self.needs_login("nobody has logged in yet")),
            };
            match grant.shared(self.endpoint.audience, spent) {
                Some(issued) => Ok(issued),
                None => self.refresh(grant, generation, &store, vendor).await,
            }
        })
        .await
    }

    async fn refresh(
        &self,
        mut grant: Grant,
        generation: u64,
        store: &GrantStore,
        vendor: &dyn Vendor,
    ) -> Result<Issued, LoginError> {
        if let Some(dead) = grant.dead.take().filter(|dead| dead.client == self.endpoint.client_identity.to_string()) {
            return Err(self.needs_login(&dead.reason));
        }
        let is_repeatable = grant.rotates != Some(true) && self.rotates.or(grant.rotates) == Some(false);
        if grant.attempt.is_some() && grant.attempt != *self.unsent.lock() && !is_repeatable {
            return Err(self.in_doubt("an earlier refresh has no known outcome"));
        }
        grant.attempt = Some(fastrand::u64(..));
        let is_recorded = store.save(&self.record(&grant, generation + 1)?).await;
        if is_recorded != Ok(true) {
            *self.unsent.lock() = grant.attempt;
        }
        if !is_recorded.map_err(cannot_store)? {
            return Err(LoginError::Interrupted("another replica is refreshing".into()));
        }

        let parameters = [("grant_type", "refresh_token"), ("refresh_token", &grant.refresh_token)];
        let outcome = match self.endpoint.ask(&parameters, is_repeatable, vendor).await {
            Ok(reply) => self.learn(&mut grant, &reply),
            Err(error) => Err(error),
        };
        if let (Err(LoginError::Lost(cause)), false) = (&outcome, is_repeatable) {
            return Err(self.in_doubt(cause));
        }
        grant.attempt = None;
        keep(store, &self.record(&grant, generation + 2)?).await.and(outcome)
    }

    fn learn(&self, grant: &mut Grant, reply: &TokenReply) -> Result<Issued, LoginError> {
        let is_success = reply.reply.status.is_success();
        match (reply.text("error"), reply.text("refresh_token"), reply.text("access_token")) {
            (Some(error), _, None) if DEAD.contains(&error) => {
                let reason = format!("the grant is dead, for {}", reply.refusal());
                let error = self.needs_login(&reason);
                grant.dead = Some(Dead { reason, client: self.endpoint.client_identity.to_string() });
                return Err(error);
            }
            (_, Some(next), _) if is_success && next != grant.refresh_token => {
                (grant.refresh_token, grant.rotates) = (next.into(), Some(true))
            }
            (_, _, Some(_)) if is_success => grant.rotates = grant.rotates.or(Some(false)),
            (None, ..) if is_success => return Err(LoginError::Lost("the issuer's reply holds no token".into())),
            _ => {}
        }
        reply.access_token().inspect(|issued| grant.share(self.endpoint.audience, issued))
    }

    fn record(&self, grant: &Grant, generation: u64) -> Result<Record, LoginError> {
        grant
            .record(self.id, generation, self.seal.as_ref())
            .ok_or_else(|| cannot_store("it cannot be encrypted".into()))
    }

    fn needs_login(&self, cause: &str) -> LoginError {
        LoginError::NeedsLogin(format!("{cause}; {}", self.remedy))
    }

    fn in_doubt(&self, cause: &str) -> LoginError {
        self.needs_login(&format!(
            "{cause}, so the refresh token may be spent, and is not sent again unless you set `rotates = false`"
        ))
    }
}

fn page(url: &str, endpoint: &TokenEndpoint, settings: &Settings, setup: &Setup) -> Result<String, &'static str> {
    setup.transport.permit(Address::split(url)?.0)?;
    let (page, mut given) = url.split_once('?').map_or((url, String::new()), |(page, given)| (page, given.to_owned()));
    let scope = settings.scope.0.join(" ");
    for (name, value) in [("response_type", "code"), ("client_id", &endpoint.client_id), ("scope", &scope)] {
        if !value.is_empty() && query::values(&given, name).next().is_none() {
            query::append(&mut given, name, value.as_bytes());
        }
    }
    Ok(format!("{page}?{given}"))
}

fn cannot_store(cause: String) -> LoginError {
    LoginError::Interrupted(format!("the grant cannot be stored, and so is not used: {cause}"))
}

async fn keep(store: &GrantStore, record: &Record) -> Result<(), LoginError> {
    store.remember(record);
    let began = Instant::now();
    loop {
        match store.save(record).await {
            Err(_) if began.elapsed() < MAX_STORING => sleep(STORE_EVERY).await,
            saved => return saved.map(drop).map_err(cannot_store),
        }
    }
}

impl Issuer for Refreshing {
    fn account(&self) -> Fingerprint {
        self.id.and(self.endpoint.audience.to_string()).and(self.endpoint.client_identity.to_string())
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(self.obtain(None, vendor))
    }

    fn replace<'a>(&'a self, spent: &'a Credential, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(self.obtain(Some(spent), vendor))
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
        Box::pin(async move {
            let store = GrantStore::of(self.id, vendor.state());
            store.lock().await.map_err(cannot_store)?.during(async {
                // The time outranks whatever a replica remembers of a grant that the store has lost.
                let last = store.load().await.map_err(cannot_store)?.map_or(0, |record| record.generation);
                let generation = Timestamp::now().as_millisecond().unsigned_abs().max(last + 1);
                let reply = self.endpoint.ask(parameters, false, vendor).await?;
                let issued = reply.access_token()?;
                let none = "the issuer gave no refresh token; most want the scope `offline_access`, and Google `access_type=offline` in `authorize_url`";
                let mut grant = Grant::new(reply.text("refresh_token").ok_or_else(|| LoginError::Refused(none.into()))?);
                grant.share(self.endpoint.audience, &issued);
                keep(&store, &self.record(&grant, generation)?).await
            }).await
        })
    }
}
