//! `Cache-Group-Invalidation` (RFC 9875). Any visitor can cause one, so they are written together, and
//! only within their share of D1's row writes.

use std::rc::Rc;

use super::pending_purges::{PAUSE, PendingPurges, Site, all_pages};
use crate::failure::Fault;
use crate::names::Tag;
use crate::origins::{Notice, Notices, Subject};
use crate::pages::origin::proxy::Route;
use crate::purge::{Mode, log};
use crate::quota::{Cost, Use};
use crate::sql::Statement;
use crate::stores::Backends;
use crate::time::Millis;

/// With a pause before each, they end inside the 30 s that `wait_until` gives.
const MOST_WAITS: usize = 20;
/// Two purges of one tag each.
const ROWS_OF_A_WHOLE_SITE: u64 = 6;

pub struct SitePurges {
    backends: Rc<Backends>,
    notices: Rc<Notices>,
    pub pending: Rc<PendingPurges>,
}

impl SitePurges {
    pub fn new(backends: Rc<Backends>, notices: Rc<Notices>) -> Self {
        Self { backends, notices, pending: Rc::default() }
    }

    /// Waits for the write, unless the site has just had one. Then it follows behind the response.
    pub async fn purge(self: &Rc<Self>, route: &Route, mut tags: Vec<Tag>) {
        let site = route.tenant().map(str::to_owned);
        if let Some(host) = &site {
            tags = tags.iter().map(|tag| tag.on_host(host)).collect();
        }
        if !self.pending.add(&site, tags, self.backends.now()) {
            return self.note_capped(&site);
        }
        // Apart from the request: a write that ended with it would hold up the site's next for its whole term.
        let this = self.clone();
        let writing = self.backends.start(async move {
            this.write_if_due(&site).await;
            this.write_rest_behind(site);
        });
        writing.finish().await;
    }

    fn write_rest_behind(self: &Rc<Self>, site: Site) {
        let this = self.clone();
        self.backends.spawn(async move {
            for _ in 0..MOST_WAITS {
                if !this.pending.has(&site) {
                    break;
                }
                this.backends.ports.runtime.sleep(PAUSE).await;
                this.write_if_due(&site).await;
            }
        });
    }

    /// Call with every request, so that a purge outlasts the request that caused it.
    pub fn resume(self: &Rc<Self>) {
        if let Some(site) = self.pending.first_due(self.backends.now()) {
            let this = self.clone();
            self.backends.spawn(async move { this.write_if_due(&site).await });
        }
    }

    async fn write_if_due(&self, site: &Site) {
        let Some(batch) = self.pending.start(site, self.backends.now()) else { return };
        let write = |rows, statements| {
            self.backends.db().write(Cost { host: site.as_deref(), ..Use::SitePurge.rows(rows) }, statements)
        };
        let (rows, now) = (log::rows_of(&batch.tags), self.backends.now());
        let is_too_many = batch.tags.contains(&all_pages(site));
        let mut written = match is_too_many {
            true => write(ROWS_OF_A_WHOLE_SITE, whole_site(site, now)).await,
            false => write(rows, log::purge(&batch.tags, Mode::Hard, now).into()).await,
        };
        if matches!(written, Err(Fault::Refused(_))) {
            self.note_capped(site);
            if !is_too_many {
                written = write(ROWS_OF_A_WHOLE_SITE, whole_site(site, now)).await;
            }
        }
        self.pending.finish(site, batch, written.is_ok());
    }

    fn note_capped(&self, site: &Site) {
        let site = site.as_deref().unwrap_or("the site");
        self.backends.warn(
            "purges-capped",
            &format!("{site}: Cache-Group-Invalidation is past its share of D1's row writes"),
        );
        self.notices.raise(Subject::SitePurges, Notice::Capped);
    }
}

/// Logs a purge that the origin's answers have called for, within the same share. Says whether it was written.
pub async fn log_for_site(backends: &Backends, route: &Route, tags: &[Tag], mode: Mode) -> bool {
    let cost = Cost { host: route.tenant(), ..Use::SitePurge.rows(log::rows_of(tags)) };
    backends.db().write(cost, log::purge(tags, mode, backends.now()).into()).await.is_ok()
}

/// Stands for more tags than there is room for. Records are only expired, so that they can still stand in.
fn whole_site(site: &Site, now: Millis) -> Vec<Statement> {
    let mut statements = Vec::from(log::purge(&[all_pages(site)], Mode::Hard, now));
    if site.is_none() {
        statements.extend(log::purge(&[Tag::everything()], Mode::Expire, now));
    }
    statements
}
