//! The keys or tokens that an isolate has looked up. Each is kept in memory until a purge retires it,
//! and none ever goes to KV.

use std::rc::Rc;

use crate::cache::{BoundedMap, ExpiringMap, Seq};
use crate::names::Tag;
use crate::purge::Purges;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Leases, Restoring, Turn};
use crate::time::{Millis, SECOND};

const MOST_KEPT: usize = 4096;

/// A key or a token, as D1 has it.
pub trait Credential: Sized {
    /// Finds its row by the name in `?1`.
    const SELECT: &str;

    fn from_row(row: &Row) -> Option<Self>;
    /// A purge of any of these means that it has changed.
    fn tags(&self) -> Vec<Tag>;
    fn is_revoked(&self) -> bool;
}

/// Why it is not known whether a credential is good.
pub enum Unsure {
    D1Down,
    /// D1 lacks it, but a restore may yet bring it back.
    Restoring,
}

type Answer<C> = Result<Option<Rc<C>>, Unsure>;

pub struct Credentials<C> {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    /// Each with the newest purge at the time that it was read.
    known: BoundedMap<(Rc<C>, Seq)>,
    /// The same for names that D1 lacked. A restore may bring one, and logs a purge as it begins.
    unknown: ExpiringMap<Seq>,
    lookups: Leases<()>,
}

impl<C: Credential> Credentials<C> {
    /// A name that D1 lacks is not looked up again for `unknown_ttl`.
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, unknown_ttl: Millis) -> Self {
        let (known, unknown) = (BoundedMap::new(MOST_KEPT), ExpiringMap::new(MOST_KEPT, unknown_ttl));
        Self { backends, purges, known, unknown, lookups: Leases::new(2 * SECOND) }
    }

    /// Whether asking for this name is free of a lookup that a made-up one could cause.
    pub fn is_familiar(&self, name: &str) -> bool {
        self.last_known(name).is_some() || self.is_unknown(name)
    }

    /// Whether the purge log must be asked before a kept one can be relied on.
    pub fn needs_d1(&self) -> bool {
        !self.known.is_empty() && !self.purges.is_within_bound()
    }

    pub fn last_known(&self, name: &str) -> Option<Rc<C>> {
        self.known.get(name).map(|(credential, _)| credential)
    }

    fn is_unknown(&self, name: &str) -> bool {
        self.unknown.get(name, self.backends.now()).is_some_and(|stamp| stamp >= self.purges.head())
    }

    /// The credential as it is within the purge bound, or `None` if there is none of that name.
    pub async fn get(&self, name: &str) -> Answer<C> {
        if let Some(answer) = self.recall(name).await {
            return answer;
        }
        let turn = self.lookups.join(name, self.backends.now());
        if let Turn::Follow(flight) = &turn {
            flight.wait(&self.backends, "d1").await;
            if let Some(answer) = self.recall(name).await {
                return answer;
            }
        }
        self.look_up(name).await
    }

    async fn recall(&self, name: &str) -> Option<Answer<C>> {
        let Some((credential, stamp)) = self.known.get(name) else {
            return self.is_unknown(name).then_some(Ok(None));
        };
        let verdict = self.purges.verdict(&credential.tags(), stamp).await;
        match verdict.covered {
            _ if !verdict.is_verified && !credential.is_revoked() => Some(Err(Unsure::D1Down)),
            None => Some(Ok(Some(credential))),
            Some(_) => None,
        }
    }

    async fn look_up(&self, name: &str) -> Answer<C> {
        let select = vec![Statement::new(C::SELECT).bind(name)];
        let synced = self.backends.db().read(select).await.map_err(|_| Unsure::D1Down)?;
        let Some(row) = Rows::of(&synced, 0).first() else {
            self.known.remove(name);
            if synced.restoring == Restoring::Essentials {
                return Err(Unsure::Restoring);
            }
            self.unknown.set(name, synced.head, self.backends.now());
            return Ok(None);
        };
        let credential = Rc::new(C::from_row(row).ok_or(Unsure::D1Down)?);
        self.known.set(name, (credential.clone(), synced.head));
        Ok(Some(credential))
    }
}
