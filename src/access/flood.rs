//! Caps each client's lookups of names that do not exist. A client at its cap is still served every
//! name that D1 knows, from a list of them that the isolate loads only once it needs it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use super::Denied;
use crate::cache::BoundedMap;
use crate::hashes::hash64;
use crate::http::Request;
use crate::purge::Purges;
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Leases, Turn};
use crate::time::{MINUTE, Millis, SECOND, is_within};

/// The name spaces of public keys and of tokens' hashes. No collection can have either name.
pub const KEYS: &str = "";
pub const TOKENS: &str = ":tokens";
/// As many as can be hashed well inside a request's CPU time.
const NAMES_AT_ONCE: u64 = 2000;
/// About 4 MiB. With more names than this the guard cannot tell, and lets lookups through.
const MOST_NAMES: usize = 200_000;

const NEWER_NAMES: [(&str, &str); 3] = [
    ("SELECT serial, collection, name FROM names WHERE serial > ?1 ORDER BY serial LIMIT ?2", ""),
    ("SELECT serial, public_key AS name FROM api_keys WHERE serial > ?1 ORDER BY serial LIMIT ?2", KEYS),
    ("SELECT serial, hash AS name FROM tokens WHERE serial > ?1 ORDER BY serial LIMIT ?2", TOKENS),
];

#[derive(Clone, Copy, Default)]
struct Window {
    started_at: Millis,
    failed: u32,
    under_way: u32,
}

#[derive(Default)]
struct KnownNames {
    hashes: HashSet<u64>,
    /// The last serial of each of `NEWER_NAMES`.
    last: [u64; NEWER_NAMES.len()],
    is_complete: bool,
    /// When it was loaded, and the newest purge by then.
    loaded: Option<(Millis, u64)>,
}

pub struct Flood {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    windows: BoundedMap<Window>,
    known: RefCell<KnownNames>,
    loading: Leases<()>,
}

/// One lookup under way. It counts against its client unless it ends with `found`.
pub struct Ticket<'a> {
    flood: &'a Flood,
    client: String,
    is_found: bool,
}

impl Ticket<'_> {
    pub fn found(mut self) {
        self.is_found = true;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.flood.change(&self.client, |window| {
            window.under_way = window.under_way.saturating_sub(1);
            if !self.is_found {
                window.failed += 1;
            }
        });
    }
}

fn hash_of(space: &str, name: &str) -> u64 {
    hash64(&format!("{space}/{}", name.to_lowercase()))
}

impl Flood {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self {
            backends,
            purges,
            windows: BoundedMap::new(8192),
            known: RefCell::default(),
            loading: Leases::new(2 * SECOND),
        }
    }

    fn change(&self, client: &str, change: impl FnOnce(&mut Window)) -> Window {
        let now = self.backends.now();
        self.windows.update(client, |window| {
            if !is_within(window.started_at, MINUTE, now) {
                *window = Window { started_at: now, ..Window::default() };
            }
            change(window);
            *window
        })
    }

    /// `space` is a collection's name. There is no ticket where the lookup cannot count against anyone.
    pub async fn admit(
        &self,
        request: &Request,
        space: &str,
        name: &str,
    ) -> Result<Option<Ticket<'_>>, Denied> {
        let cap = self.backends.settings.unknown_lookups_per_minute;
        let client = request.client_network().map(|network| network.to_string()).unwrap_or_default();
        let window = || self.change(&client, |_| {});
        let has_room = || Some(window()).is_some_and(|window| window.failed + window.under_way < cap);
        if cap == 0 || (!has_room() && self.may_exist(space, name).await) {
            return Ok(None);
        }
        // Many lookups at once may all be honest, so wait to see how the earlier ones end.
        self.backends
            .wait_for(self.backends.settings.origin_timeout, || has_room() || window().failed >= cap)
            .await;
        if !has_room() {
            return Err(Denied::Flooding((window().started_at + MINUTE).saturating_sub(self.backends.now())));
        }
        self.change(&client, |window| window.under_way += 1);
        Ok(Some(Ticket { flood: self, client, is_found: false }))
    }

    async fn may_exist(&self, space: &str, name: &str) -> bool {
        let hash = hash_of(space, name);
        let is_listed = || self.known.borrow().hashes.contains(&hash);
        let is_current =
            |(at, head)| is_within(at, SECOND, self.backends.now()) && head == self.purges.head();
        if !is_listed() && !self.known.borrow().loaded.is_some_and(is_current) {
            match self.loading.join("", self.backends.now()) {
                Turn::Lead(_lease) => self.load_new_names().await,
                Turn::Follow(flight) => drop(flight.wait(&self.backends, "d1").await),
            }
        }
        is_listed() || !self.known.borrow().is_complete
    }

    async fn load_new_names(&self) {
        let (last, count) = (self.known.borrow().last, self.known.borrow().hashes.len());
        let newer =
            |((sql, _), last): (&(&'static str, _), u64)| Statement::new(*sql).bind(last).bind(NAMES_AT_ONCE);
        let statements = NEWER_NAMES.iter().zip(last).map(newer).collect();
        let synced = if count < MOST_NAMES { self.backends.db().read(statements).await.ok() } else { None };
        let mut known = self.known.borrow_mut();
        known.loaded = Some((self.backends.now(), self.purges.head()));
        known.is_complete &= count < MOST_NAMES;
        let Some(synced) = synced else { return };
        let KnownNames { hashes, last, is_complete, .. } = &mut *known;
        for ((Rows { rows, .. }, (_, space)), last) in synced.results.iter().zip(NEWER_NAMES).zip(last) {
            for row in rows {
                hashes.insert(hash_of(
                    row.text("collection").unwrap_or(space),
                    row.text("name").unwrap_or_default(),
                ));
                *last = row.number("serial").unwrap_or(*last);
            }
        }
        *is_complete = synced.results.iter().all(|result| (result.rows.len() as u64) < NAMES_AT_ONCE);
    }
}
