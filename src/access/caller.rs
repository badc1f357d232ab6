use std::borrow::Cow;
use std::rc::Rc;

use super::credentials::{Credentials, Unsure};
use super::flood::{KEYS, TOKENS};
use super::keys::key::KnownKey;
use super::keys::sealing;
use super::tokens::last_use::LastUses;
use super::tokens::search::holds_token;
use super::tokens::token::{Authority, Scope, Token, TokenSecret};
use super::{ApiKey, Denied, Flood, PublicKey, signature};
use crate::hashes::secrets_match;
use crate::http::Request;
use crate::names::{HostPattern, Shop};
use crate::purge::Purges;
use crate::settings::Readers;
use crate::stores::Backends;

pub enum Caller {
    Anonymous,
    /// The admin token, or one that may read.
    Admin(Authority),
    Key(Rc<KnownKey>),
    /// A storefront's request, through Shopify's app proxy.
    AppProxy(Shop),
}

pub struct Access {
    backends: Rc<Backends>,
    keys: Credentials<KnownKey>,
    /// By their hashes.
    tokens: Credentials<Token>,
    last_uses: LastUses,
    pub flood: Flood,
}

fn bearer_token(request: &Request) -> Option<&str> {
    let (scheme, token) = request.headers.get("authorization")?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn given_key(request: &Request) -> Option<Cow<'_, str>> {
    request.param("key").or_else(|| request.headers.get("x-api-key").map(Into::into))
}

impl Access {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self {
            keys: Credentials::new(backends.clone(), purges.clone(), backends.settings.negative_ttl),
            tokens: Credentials::new(backends.clone(), purges.clone(), 0),
            last_uses: LastUses::new(backends.clone()),
            flood: Flood::new(backends.clone(), purges),
            backends,
        }
    }

    /// Whether any header holds a token of Weir's, be it valid or not.
    pub fn has_token(&self, request: &Request) -> bool {
        let admin_token = self.backends.settings.secrets.admin_token.as_deref();
        request.headers.iter().any(|(_, value)| holds_token(value, admin_token))
    }

    /// Checks the request's bearer token. With no `scope`, only the admin token will do.
    pub async fn authorise(&self, request: &Request, scope: Option<Scope>) -> Result<Authority, Denied> {
        let (given, admins) = (bearer_token(request), self.backends.settings.secrets.admin_token.as_deref());
        if given.zip(admins).is_some_and(|(given, admins)| secrets_match(given, admins)) {
            return Ok(Authority::Admin);
        }
        let Some(hash) = given.and_then(TokenSecret::parse).map(|secret| secret.hash()) else {
            return Err(if admins.is_some() { Denied::NotAdmin } else { Denied::SecretUnset("ADMIN_TOKEN") });
        };
        let ticket = if self.tokens.is_familiar(&hash) {
            None
        } else {
            self.flood.admit(request, TOKENS, &hash).await?
        };
        let token = self.tokens.get(&hash).await.map_err(|unsure| match unsure {
            Unsure::D1Down => Denied::TokenUnverifiable,
            Unsure::Restoring => Denied::Restoring("this token may not be back yet"),
        });
        let token = token?.ok_or(Denied::TokenUnknown)?;
        if let Some(ticket) = ticket {
            ticket.found();
        }
        if token.revoked_at.is_some() {
            return Err(Denied::TokenRevoked);
        }
        if token.expires_at.is_some_and(|expires_at| expires_at <= self.backends.now()) {
            return Err(Denied::TokenExpired);
        }
        self.last_uses.note(&token).await;
        let authority = Authority::Token(token);
        authority.check_scope(scope).map(|()| authority)
    }

    /// Finds out who the request claims to be. A key is not yet `vetted`, so that its refusal can be metered.
    pub async fn identify(&self, request: &Request) -> Result<Caller, Denied> {
        let settings = &self.backends.settings;
        let key = given_key(request);
        let through_proxy = request.param("signature").is_some();
        let proxy_shop = through_proxy.then(|| {
            let secret =
                settings.secrets.shopify.as_deref().ok_or(Denied::SecretUnset("SHOPIFY_API_SECRET"))?;
            signature::check_app_proxy(&request.url, secret, self.backends.now())
                .map_err(Denied::BadSignature)
        });
        match (key, proxy_shop.transpose()?) {
            (Some(key), proxy_shop) => {
                let known = Box::pin(self.find_key(request, &key)).await?;
                if proxy_shop.is_some_and(|shop| shop != known.key.shop) {
                    Err(Denied::WrongShop)
                } else {
                    Ok(Caller::Key(known))
                }
            }
            (None, Some(shop)) => Ok(Caller::AppProxy(shop)),
            (None, None) if request.param("sig").is_some() => Err(Denied::KeyMissing),
            (None, None) if bearer_token(request).is_some() => {
                Box::pin(self.authorise(request, Some(Scope::Read))).await.map(Caller::Admin)
            }
            (None, None) => Ok(Caller::Anonymous),
        }
    }

    /// Who `identify` is likely to find, if it has to wait for D1 to be sure.
    pub fn presume(&self, request: &Request) -> Option<Caller> {
        let given = self.keys.needs_d1().then(|| given_key(request))??;
        self.keys.last_known(PublicKey::parse(&given).ok()?.as_str()).map(Caller::Key)
    }

    async fn find_key(&self, request: &Request, key: &str) -> Result<Rc<KnownKey>, Denied> {
        let key = PublicKey::parse(key).map_err(Denied::KeyMalformed)?;
        let ticket = if self.keys.is_familiar(key.as_str()) {
            None
        } else {
            self.flood.admit(request, KEYS, key.as_str()).await?
        };
        let known = self.keys.get(key.as_str()).await.map_err(|unsure| match unsure {
            Unsure::D1Down => Denied::Unverifiable,
            Unsure::Restoring => Denied::Restoring("this key may not be back yet"),
        });
        let known = known?.ok_or(Denied::KeyUnknown)?;
        if let Some(ticket) = ticket {
            ticket.found();
        }
        Ok(known)
    }

    /// Checks all that can be checked before the record is read. Says whether the request is signed.
    pub fn vet(&self, caller: &Caller, request: &Request, readers: Readers) -> Result<bool, Denied> {
        let rank = match caller {
            Caller::Anonymous => Readers::Public,
            Caller::Admin(_) => Readers::Admin,
            Caller::AppProxy(_) => Readers::Signed,
            Caller::Key(known) => self.vet_key(known, request)?,
        };
        match readers {
            _ if rank >= readers => Ok(rank >= Readers::Signed),
            Readers::Admin => Err(Denied::NotAdmin),
            _ if rank == Readers::Key => Err(Denied::BadSignature("sig: this collection needs a signed URL")),
            _ => Err(Denied::KeyMissing),
        }
    }

    fn vet_key(
        &self,
        KnownKey { key, shop_origins }: &KnownKey,
        request: &Request,
    ) -> Result<Readers, Denied> {
        let (now, secrets) = (self.backends.now(), &self.backends.settings.secrets);
        if key.revoked_at.is_some() {
            return Err(Denied::KeyRevoked);
        }
        if key.expires_at.is_some_and(|expires_at| expires_at <= now) {
            return Err(Denied::KeyExpired);
        }
        let has_sig = request.param("sig").is_some();
        if has_sig {
            let secret = sealing::open_with_either(secrets, &key.public_key, &key.sealed_secret)
                .ok_or(Denied::SealedOtherwise)?;
            signature::check_signed_url(&request.url, &secret, now).map_err(Denied::BadSignature)?;
        }
        // `identify` has checked an app proxy's signature, and that it is of the key's shop.
        let is_signed = has_sig || request.param("signature").is_some();
        check_origin(request, &key.allowed_origins, is_signed)?;
        check_origin(request, shop_origins, is_signed)?;
        Ok(if is_signed { Readers::Signed } else { Readers::Key })
    }
}

impl Caller {
    pub fn key(&self) -> Option<&ApiKey> {
        if let Self::Key(known) = self { Some(&known.key) } else { None }
    }

    pub fn shop(&self) -> Option<&Shop> {
        if let Self::AppProxy(shop) = self { Some(shop) } else { self.key().map(|key| &key.shop) }
    }

    /// A public record that no shop owns is open to all; any other only to its own shop's credentials.
    pub fn check_owner(&self, owner: Option<&Shop>, readers: Readers) -> Result<(), Denied> {
        if matches!(self, Self::Admin(authority) if !authority.reaches(owner)) {
            return Err(Denied::OutsideShops("this record does not belong to one of them".to_owned()));
        }
        let is_common = owner.is_none() && readers == Readers::Public;
        if self.shop().is_none_or(|shop| is_common || owner == Some(shop)) {
            Ok(())
        } else {
            Err(Denied::WrongShop)
        }
    }

    pub fn check_origin(
        &self,
        request: &Request,
        allowed: &[HostPattern],
        is_signed: bool,
    ) -> Result<(), Denied> {
        if matches!(self, Self::Admin(_)) { Ok(()) } else { check_origin(request, allowed, is_signed) }
    }
}

/// A signed request may come from a server, which has no origin to name.
fn check_origin(request: &Request, allowed: &[HostPattern], is_signed: bool) -> Result<(), Denied> {
    if allowed.is_empty() || allowed.iter().any(HostPattern::is_any) {
        return Ok(());
    }
    let is_allowed = match request.headers.get("origin").or_else(|| request.headers.get("referer")) {
        Some(origin) => allowed.iter().any(|pattern| pattern.admits(origin)),
        None => is_signed,
    };
    if is_allowed { Ok(()) } else { Err(Denied::BadOrigin) }
}
