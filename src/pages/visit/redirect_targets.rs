//! The pages to which a redirect has just sent a visitor with marketing parameters. A stored redirect
//! was fetched without any, so one for such a page may lead in a circle that the origin would end.

use super::address::Address;
use crate::cache::ExpiringMap;
use crate::time::{MINUTE, Millis};

pub struct RedirectTargets(ExpiringMap);

impl RedirectTargets {
    pub fn new() -> Self {
        Self(ExpiringMap::new(1024, MINUTE))
    }

    pub fn announce(&self, address: &Address, now: Millis) {
        self.0.set(&address.key("", ""), (), now);
    }

    pub fn is_announced(&self, address: &Address, now: Millis) -> bool {
        !address.marketing.is_empty() && self.0.has(&address.key("", ""), now)
    }
}
