//! The checks that every public route passes to open a record, always in the same order. A refused
//! request spends nothing of its key's limits.

use std::rc::Rc;

use crate::access::{Access, Caller, Limiter, Passed, Prepaid};
use crate::api::shared::error::{AppError, write_quota};
use crate::cache::AllowedOrigins;
use crate::http::{LOOP_HEADER, Request, Response};
use crate::names::Shop;
use crate::records::{Found, LOOP_MARK, Owner, ReadError, Wanted, Waterfall};
use crate::settings::Readers;
use crate::stores::Backends;
use crate::usage::protocol::Cover;
use crate::usage::{Counted, Reporter};

/// A record that the caller may have, and has paid for.
pub struct Opened {
    pub found: Found,
    pub caller: Caller,
    passed: Passed,
}

/// Why a record is opened.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Read,
    /// Nothing is disclosed, so neither the collection's readers nor the shop's origins apply.
    Heartbeat,
}

impl Purpose {
    fn readers(self, wanted: &Wanted) -> Readers {
        if self == Self::Read { wanted.collection.readers } else { Readers::Public }
    }
}

/// Lets callers in to records, and counts their usage.
pub struct Admission {
    backends: Rc<Backends>,
    waterfall: Rc<Waterfall>,
    reporter: Rc<Reporter>,
    access: Rc<Access>,
    limiter: Rc<Limiter>,
}

impl Admission {
    pub fn new(
        backends: Rc<Backends>,
        access: Rc<Access>,
        waterfall: Rc<Waterfall>,
        reporter: Rc<Reporter>,
    ) -> Self {
        let limiter = Rc::new(Limiter::new(backends.clone(), reporter.clone()));
        Self { backends, waterfall, reporter, access, limiter }
    }

    /// Identifies the caller, reads the record, checks that they may have it, and charges their key.
    pub async fn open(
        &self,
        request: &Request,
        wanted: &Wanted,
        purpose: Purpose,
    ) -> Result<Opened, AppError> {
        if request.headers.get(LOOP_HEADER) == Some(LOOP_MARK) {
            return Err(AppError::new(
                508,
                "loop-detected",
                "a collection's origin must name the backend, not the Worker",
            ));
        }
        let readers = purpose.readers(wanted);
        let presumed =
            self.access.presume(request).filter(|caller| self.access.vet(caller, request, readers).is_ok());
        let mut prepaid = presumed.and_then(|caller| self.prepay(&caller, wanted, readers));
        let caller = self.access.identify(request).await.inspect_err(|_| self.refund(prepaid.take()))?;
        let (found, passed) = match self.admit(request, wanted, &caller, purpose, &mut prepaid).await {
            Ok(admitted) => admitted,
            Err(error) => {
                self.refund(prepaid);
                self.meter_key(&caller, Counted::Refused, None);
                return Err(error);
            }
        };
        let found = found.map_err(|error| {
            self.meter_key(&caller, Counted::Admitted { bytes: 0 }, passed.cover.clone());
            AppError::from(error).with_quota(passed.quota)
        })?;
        Ok(Opened { found, caller, passed })
    }

    /// Starts to charge a key that is likely to be let in, so that the Meter's trip overlaps the read of D1 or KV.
    fn prepay(&self, caller: &Caller, wanted: &Wanted, readers: Readers) -> Option<Prepaid> {
        let key = caller.key()?;
        let Owner::Likely(shop) = self.waterfall.owner(wanted) else { return None };
        caller.check_owner(shop.as_ref(), readers).ok()?;
        self.limiter.prepay(key)
    }

    fn refund(&self, prepaid: Option<Prepaid>) {
        if let Some(prepaid) = prepaid {
            let limiter = self.limiter.clone();
            self.backends.spawn(async move { limiter.refund(prepaid).await });
        }
    }

    /// The outer error is a refusal. The inner one is the answer to a request that was let in.
    async fn admit(
        &self,
        request: &Request,
        wanted: &Wanted,
        caller: &Caller,
        purpose: Purpose,
        prepaid: &mut Option<Prepaid>,
    ) -> Result<(Result<Found, ReadError>, Passed), AppError> {
        let readers = purpose.readers(wanted);
        let is_signed = self.access.vet(caller, request, readers)?;
        // Skip this while a prepayment is under way, since a remembered refusal may be that payment's own.
        if let Some(key) = caller.key().filter(|_| prepaid.is_none()) {
            self.limiter.check_refusal(key)?;
        }

        // The flood guard covers keys too: they are public, and a request for another shop spends nothing of their limits.
        let is_free = matches!(caller, Caller::Admin(authority) if authority.shops().is_none())
            || self.waterfall.is_familiar(wanted);
        let ticket = if is_free {
            None
        } else {
            Box::pin(self.access.flood.admit(request, &wanted.collection.name, wanted.name.as_str())).await?
        };
        if prepaid.is_none() && !is_free {
            *prepaid = self.prepay(caller, wanted, readers);
        }
        let found = self.waterfall.read(wanted).await;
        match found.as_ref().ok().and_then(Found::about) {
            Some(about) => {
                if let Some(ticket) = ticket {
                    ticket.found();
                }
                caller.check_owner(about.shop.as_ref(), readers)?;
                // If D1 could not give the allowed origins, the read is let in: a failed cache is never fatal.
                if let (Purpose::Read, AllowedOrigins::Listed(allowed)) = (purpose, &about.allowed_origins) {
                    caller
                        .check_origin(request, allowed, is_signed)
                        .inspect_err(|_| self.meter_keyless(caller, about.shop.as_ref(), Counted::Refused))?;
                }
            }
            // Another shop's key must not be able to tell which shops exist.
            None if wanted.collection.is_config() && matches!(found, Err(ReadError::NotFound(..))) => {
                caller.check_owner(Some(&Shop::stored(wanted.name.as_str())), readers)?;
            }
            None => {}
        }
        let passed = match caller.key() {
            Some(key) => Box::pin(self.limiter.spend(key, prepaid.take())).await?,
            None => Passed::default(),
        };
        Ok((found, passed))
    }

    /// Counts a read of `bytes` as usage and in the stats, and labels its response.
    pub fn finish_read(&self, mut response: Response, opened: &Opened, bytes: u64) -> Response {
        self.meter_key(&opened.caller, Counted::Admitted { bytes }, opened.passed.cover.clone());
        self.meter_keyless(
            &opened.caller,
            opened.found.about().and_then(|about| about.shop.as_ref()),
            Counted::Admitted { bytes },
        );
        write_quota(opened.passed.quota, &mut response.headers, self.backends.now());
        self.backends.counters.label(&mut response.headers, opened.found.outcome);
        response
    }

    /// Counts a read that was let in, and then could not be answered.
    pub fn fail_read(&self, error: impl Into<AppError>, opened: &Opened) -> AppError {
        self.meter_key(&opened.caller, Counted::Admitted { bytes: 0 }, opened.passed.cover.clone());
        error.into()
    }

    /// A heartbeat is usage only if it has a key.
    pub fn finish_heartbeat(&self, mut response: Response, opened: &Opened) -> Response {
        self.meter_key(&opened.caller, Counted::Admitted { bytes: 0 }, opened.passed.cover.clone());
        write_quota(opened.passed.quota, &mut response.headers, self.backends.now());
        response
    }

    fn meter_key(&self, caller: &Caller, used: Counted, cover: Option<Cover>) {
        if let Some(key) = caller.key() {
            self.reporter.count(key.shop.as_str(), key.public_key.as_str(), used, cover, self.backends.now());
        }
    }

    fn meter_keyless(&self, caller: &Caller, owner: Option<&Shop>, used: Counted) {
        if matches!(caller, Caller::Anonymous | Caller::AppProxy(_)) {
            self.reporter.count(
                owner.or(caller.shop()).map_or("", Shop::as_str),
                "",
                used,
                None,
                self.backends.now(),
            );
        }
    }
}
