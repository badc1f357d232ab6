//! Trouble that one isolate meets, and that the health route must name on any. It goes through D1.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::error_page::ErrorPage;
use crate::backoff::Backoff;
use crate::hashes::hash64;
use crate::json;
use crate::quota::Use;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::{DAY, MINUTE, Millis, SECOND, day_of};

/// An error page's notice ends unless it is raised again within this time.
const LIFE: Millis = 10 * MINUTE;
const WRITE_PAUSE: Millis = 4 * MINUTE;
/// An origin that fails now and then must not cost a row with each change.
const PAUSE_AFTER_CLEARING: Millis = 10 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Pages,
    Records,
    /// The purges that the site asks for with `Cache-Group-Invalidation`.
    SitePurges,
    Redirects,
    /// Requests with the method `PURGE`.
    PurgeMethod,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// With a hash of the origin that it stood in for.
    ErrorPage(ErrorPage, u64),
    /// The share of D1's row writes is spent.
    Capped,
    /// A page redirects to itself. With a hash of its host.
    Loop(u64),
    /// It went to the site, and purged nothing.
    PassedOn,
}

impl Notice {
    /// Whether it needs someone to act.
    pub fn is_problem(self) -> bool {
        match self {
            Self::ErrorPage(page, _) => page.is_lasting(),
            Self::Capped | Self::Loop(_) => true,
            Self::PassedOn => false,
        }
    }
}

/// A subject has one place for problems and one for notes, so that a note never hides a problem.
type Place = (Subject, bool);

#[derive(Clone, Copy)]
struct Raised {
    notice: Notice,
    at: Millis,
    is_own: bool,
}

impl Raised {
    /// A lost purge does not mend itself, so its notice stays for longer.
    fn ends_at(&self) -> Millis {
        match self.notice {
            Notice::Capped => (day_of(self.at) + 1) * DAY,
            Notice::PassedOn => self.at + DAY,
            Notice::ErrorPage(..) | Notice::Loop(_) => self.at + LIFE,
        }
    }
}

pub struct Notices {
    backends: Rc<Backends>,
    raised: RefCell<BTreeMap<Place, Raised>>,
    /// The pause after each place's last write.
    pauses: RefCell<BTreeMap<Place, Backoff>>,
}

impl Notices {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, raised: RefCell::default(), pauses: RefCell::default() }
    }

    pub fn raise(&self, subject: Subject, notice: Notice) {
        let (place, now) = ((subject, notice.is_problem()), self.backends.now());
        self.raised.borrow_mut().insert(place, Raised { notice, at: now, is_own: true });
        if self.pauses.borrow().get(&place).is_some_and(|pause| pause.holds(now)) {
            return;
        }
        self.pauses.borrow_mut().insert(place, Backoff::of(WRITE_PAUSE, now));
        let sql = "INSERT INTO notices (subject, notice, origins, at) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (subject) DO UPDATE SET notice = ?2, origins = ?3, at = ?4 WHERE at < ?4 - ?5 OR notice != ?2 OR origins != ?3";
        let statement = Statement::new(sql).bind_json(&place).bind_json(&notice);
        let statement = statement.bind(&*self.backends.settings.origins_digest).bind(now).bind(WRITE_PAUSE);
        self.write(statement);
    }

    /// Ends what was said of `origin`. Only an isolate that knows of a notice does so, so that no other
    /// answer costs a query.
    pub fn clear(&self, subject: Subject, origin: &str) {
        let is_about_it = |place: &Place, raised: &mut Raised| {
            place.0 == subject
                && matches!(raised.notice, Notice::ErrorPage(_, of) | Notice::Loop(of) if of == hash64(origin))
        };
        let cleared: Vec<_> = self.raised.borrow_mut().extract_if(.., is_about_it).collect();
        for (place, Raised { notice, .. }) in cleared {
            let now = self.backends.now();
            if let Some(pause) = self
                .pauses
                .borrow_mut()
                .get_mut(&place)
                .filter(|pause| pause.holds(now + PAUSE_AFTER_CLEARING))
            {
                *pause = Backoff::of(PAUSE_AFTER_CLEARING, now);
            }
            let sql = "DELETE FROM notices WHERE subject = ?1 AND notice = ?2";
            self.write(Statement::new(sql).bind_json(&place).bind_json(&notice));
        }
    }

    fn write(&self, statement: Statement) {
        let backends = self.backends.clone();
        self.backends
            .spawn(async move { drop(backends.db().write(Use::Notice.rows(1), vec![statement]).await) });
    }

    /// Learns the other isolates' notices.
    pub async fn load(&self) {
        let sql = "SELECT subject, notice, at FROM json_each(?1) CROSS JOIN notices ON subject = value WHERE origins = ?2";
        let places =
            [Subject::Pages, Subject::Records, Subject::SitePurges, Subject::Redirects, Subject::PurgeMethod]
                .map(|subject| [true, false].map(|is_problem| json::to_string(&(subject, is_problem))));
        let statements = vec![
            Statement::new(sql)
                .bind_json(&places.as_flattened())
                .bind(&*self.backends.settings.origins_digest),
            Statement::new("SELECT at FROM purges WHERE tag = '*' AND hard = seq"),
        ];
        let Ok(results) = self.backends.db().read(statements).await else { return };
        let (mut raised, now) = (self.raised.borrow_mut(), self.backends.now());
        raised.retain(|_, known| known.is_own && now < known.ends_at());
        for row in Rows::of(&results, 0) {
            if let (Some(place), Some(notice), Some(at)) =
                (row.json("subject"), row.json("notice"), row.number("at"))
            {
                raised.entry(place).or_insert(Raised { notice, at, is_own: false });
            }
        }
        // A hard purge of everything makes up for those that were lost before it.
        let all_purged_at = Rows::of(&results, 1).first().and_then(|row| row.number("at"));
        raised.retain(|_, known| known.notice != Notice::Capped || all_purged_at < Some(known.at));
    }

    /// Each with the time at which it was last raised.
    pub fn current(&self) -> Vec<(Subject, Notice, Millis)> {
        let (raised, now) = (self.raised.borrow(), self.backends.now());
        let current = raised.iter().filter(|(_, raised)| now < raised.ends_at());
        current.map(|((subject, _), raised)| (*subject, raised.notice, raised.at)).collect()
    }
}
