//! What to store and what to say, as pure functions of what is held and what the origin answered.

use super::freshness::{is_failure, is_missing};
use crate::cache::{Check, Outcome, Reason, Status};
use crate::gate::Page;
use crate::pages::fill::predictor::LastAnswer;
use crate::purge::{Fitness, Judged};
use crate::settings::Settings;

/// Whether a page has had enough visits for memory and the Cache API.
pub fn is_hot(page: &Page, visits: u32, settings: &Settings) -> bool {
    page.is_always_hot || visits >= settings.local_min_visits.min(settings.min_visits)
}

/// Past `MEMORY_TTL`, only a fresh copy that the purge log vouches for is served before the other tiers are asked.
pub fn serves_from_memory(copy: &Judged, check: Check) -> bool {
    match check {
        Check::NotYet => copy.is_servable(),
        Check::Due => copy.fitness == Fitness::Fresh && copy.verdict.is_verified,
    }
}

/// What an origin's answer says about its page.
#[derive(Debug, PartialEq)]
pub enum Finding {
    /// The answer may be stored.
    Shareable,
    /// This answer is not stored, which says nothing of the next one.
    Unstored(Reason),
    /// The page cannot be shared for now. A cookie or a refusal may be for this visitor alone.
    Unshareable(Reason),
    /// The page is gone or has turned private, so the held copy is retired.
    Withdrawn(Reason),
}

/// Says what an answer means for its page. `refusal` is why the HTTP rules forbid storing it.
pub fn classify(status: u16, refusal: Option<Reason>, has_fallback: bool, has_room: bool) -> Finding {
    match refusal {
        Some(Reason::Paused) => Finding::Unstored(Reason::Paused),
        _ if is_failure(status) && has_fallback => Finding::Unstored(Reason::OriginError),
        // A stored 404 would expire long before the held page, which would then be served again.
        None if has_fallback && is_missing(status) => Finding::Withdrawn(Reason::StatusCode),
        None if has_room => Finding::Shareable,
        None => Finding::Unstored(Reason::TooManyVariants),
        Some(Reason::ContentType) if is_failure(status) => Finding::Unstored(Reason::OriginError),
        Some(reason) if is_failure(status) || status == 304 => Finding::Unstored(reason),
        Some(reason @ (Reason::Private | Reason::NoStore)) if has_fallback => Finding::Withdrawn(reason),
        Some(reason) if has_fallback && matches!(status, 300..400 | 404 | 410) => Finding::Withdrawn(reason),
        Some(reason) => Finding::Unshareable(reason),
    }
}

/// Whether an answer ends every copy of its page, everywhere. A private 403 does not: it may be a firewall's, to one visitor.
pub fn ends_page(status: u16, is_private: bool) -> bool {
    status == 410 || (is_private && (200..300).contains(&status))
}

/// A miss whose answer is shareable.
#[derive(Clone, Copy, Debug)]
pub struct Miss {
    pub is_hot: bool,
    /// Why the origin was asked: `Cold`, `Expired`, `Purged` or `Revalidated`.
    pub cause: Reason,
    /// Whether the origin saw a custom header that neither the key nor `Vary` accounts for.
    pub has_unkeyed_headers: bool,
    /// Whether it saw cookies that the key leaves out.
    pub has_unkeyed_cookies: bool,
    pub has_followers: bool,
    pub last_answer: Option<LastAnswer>,
}

/// Whether a miss takes the cookies that a preset ignores only by a guess. It does unless the page is known not to need them.
pub fn sends_doubtful_cookies(last_answer: Option<LastAnswer>, is_held: bool) -> bool {
    last_answer.map_or(!is_held, |answer| answer != LastAnswer::Shareable)
}

/// What a miss stores.
#[derive(Debug, PartialEq)]
pub enum Storing {
    No,
    /// The answer is read behind the visitor's copy, for the tiers or for those who wait for it.
    ThisAnswer,
    /// The page is fetched again without the unkeyed headers and cookies.
    AnotherFetch,
}

pub fn cause_of_miss(held: Option<&Judged>, was_revalidated: bool) -> Reason {
    match held {
        _ if was_revalidated => Reason::Revalidated,
        Some(copy) if copy.is_purged() => Reason::Purged,
        Some(_) => Reason::Expired,
        None => Reason::Cold,
    }
}

/// How a miss is labelled, and what of it is stored.
pub fn plan(miss: Miss) -> (Outcome, Storing) {
    let not_hot = Outcome::from_origin(Status::MissNotHot, Reason::NotHot);
    let bypass = |reason| Outcome::from_origin(Status::Bypass, reason);
    match miss {
        // The last answer was not shareable, so a fetch without the cookies is not worth trying.
        Miss { has_unkeyed_cookies: true, last_answer: Some(_), .. } => (bypass(Reason::Cookie), Storing::No),
        // The label is sent before the body is read, so it goes by the last body. This one is still read, in case it is better.
        Miss { last_answer: Some(LastAnswer::BadBody(reason)), has_unkeyed_headers: false, .. } => {
            (bypass(reason), Storing::ThisAnswer)
        }
        Miss { is_hot: true, has_unkeyed_headers: true, .. } => {
            (bypass(Reason::UnkeyedHeader), Storing::AnotherFetch)
        }
        Miss { is_hot: true, cause, has_unkeyed_cookies, .. } => {
            let storing = if has_unkeyed_cookies { Storing::AnotherFetch } else { Storing::ThisAnswer };
            (Outcome::from_origin(Status::MissCached, cause), storing)
        }
        Miss { has_followers: true, has_unkeyed_headers: false, has_unkeyed_cookies: false, .. } => {
            (not_hot, Storing::ThisAnswer)
        }
        Miss { .. } => (not_hot, Storing::No),
    }
}

/// What a request does with the page that another one fetched.
#[derive(Debug, PartialEq)]
pub enum Following {
    Serve(Outcome),
    /// A purge overtook that fetch, so its followers share the next one.
    WaitAgain,
    FetchAlone,
}

/// `is_new_to_visitor` says that the origin made the page after this visitor came, and that it has not expired.
/// It is then theirs even if a purge overtook it, as the answer to their own fetch would be.
pub fn follow(shared: &Judged, is_own_variant: bool, is_new_to_visitor: bool) -> Following {
    if shared.fitness == Fitness::Fresh && is_own_variant {
        let reason = if shared.verdict.is_verified { Reason::Collapsed } else { Reason::Unverified };
        Following::Serve(Outcome { reason, ..shared.outcome() })
    } else if is_new_to_visitor && is_own_variant {
        Following::Serve(shared.outcome())
    } else if shared.is_purged() {
        Following::WaitAgain
    } else {
        Following::FetchAlone
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;
    use crate::cache::{Entry, Head, Tier};
    use crate::purge::Verdict;

    #[test]
    fn past_memory_ttl_only_a_fresh_copy_that_is_vouched_for_is_served_at_once() {
        let entry = Rc::new(Entry::new(Head::default(), Default::default()));
        // Fitness, verified; served within MEMORY_TTL, and past it.
        let cases = [
            ((Fitness::Fresh, true), [true, true]),
            ((Fitness::Fresh, false), [true, false]),
            ((Fitness::Stale, true), [true, false]),
            ((Fitness::Fallback, true), [false, false]),
        ];
        for (case @ (fitness, is_verified), expected) in cases {
            let verdict = Verdict { covered: None, is_verified };
            let copy = Judged { entry: entry.clone(), tier: Tier::Memory, verdict, fitness };
            assert_eq!(
                [Check::NotYet, Check::Due].map(|check| serves_from_memory(&copy, check)),
                expected,
                "{case:?}"
            );
        }
    }

    #[test]
    fn an_answer_is_classified_by_its_status_and_what_is_held() {
        use Finding::*;
        use Reason::*;
        // Status, refusal, has a fallback, has room.
        let cases = [
            ((200, None, false, true), Shareable),
            ((200, None, true, false), Unstored(TooManyVariants)),
            ((503, None, false, true), Shareable),
            ((503, None, true, true), Unstored(OriginError)),
            ((503, Some(StatusCode), false, true), Unstored(StatusCode)),
            ((429, Some(StatusCode), true, true), Unstored(OriginError)),
            ((429, Some(StatusCode), false, true), Unstored(StatusCode)),
            ((404, Some(Paused), true, true), Unstored(Paused)),
            ((304, Some(StatusCode), true, true), Unstored(StatusCode)),
            ((200, Some(Private), false, true), Unshareable(Private)),
            ((200, Some(Private), true, true), Withdrawn(Private)),
            ((200, Some(NoStore), true, true), Withdrawn(NoStore)),
            ((200, Some(SetCookie), true, true), Unshareable(SetCookie)),
            ((403, Some(StatusCode), true, true), Unshareable(StatusCode)),
            ((302, Some(StatusCode), true, true), Withdrawn(StatusCode)),
            ((404, None, true, true), Withdrawn(StatusCode)),
            ((404, None, false, true), Shareable),
            ((404, Some(StatusCode), true, true), Withdrawn(StatusCode)),
            ((404, Some(StatusCode), false, true), Unshareable(StatusCode)),
        ];
        for (case @ (status, refusal, has_fallback, has_room), expected) in cases {
            assert_eq!(classify(status, refusal, has_fallback, has_room), expected, "{case:?}");
        }
    }

    #[test]
    fn a_miss_is_stored_if_it_is_hot_and_never_with_anything_unkeyed() {
        let (unshareable, bad_body) =
            (Some(LastAnswer::Unshareable), Some(LastAnswer::BadBody(Reason::Empty)));
        // Hot, unkeyed headers, unkeyed cookies, followers, the last answer.
        let cases = [
            ((true, false, false, false, None), (Status::MissCached, Storing::ThisAnswer)),
            ((true, false, false, false, unshareable), (Status::MissCached, Storing::ThisAnswer)),
            ((true, true, false, true, None), (Status::Bypass, Storing::AnotherFetch)),
            ((false, false, false, false, None), (Status::MissNotHot, Storing::No)),
            ((false, false, false, true, None), (Status::MissNotHot, Storing::ThisAnswer)),
            ((false, true, false, true, None), (Status::MissNotHot, Storing::No)),
            ((true, false, true, false, None), (Status::MissCached, Storing::AnotherFetch)),
            ((false, false, true, true, None), (Status::MissNotHot, Storing::No)),
            ((true, false, true, false, unshareable), (Status::Bypass, Storing::No)),
            ((true, false, false, false, bad_body), (Status::Bypass, Storing::ThisAnswer)),
            ((true, false, true, false, bad_body), (Status::Bypass, Storing::No)),
            ((true, true, false, false, bad_body), (Status::Bypass, Storing::AnotherFetch)),
        ];
        for ((is_hot, has_unkeyed_headers, has_unkeyed_cookies, has_followers, last_answer), expected) in
            cases
        {
            let miss = Miss {
                is_hot,
                cause: Reason::Cold,
                has_unkeyed_headers,
                has_unkeyed_cookies,
                has_followers,
                last_answer,
            };
            let (outcome, storing) = plan(miss);
            assert_eq!((outcome.status, storing), expected, "{miss:?}");
        }
    }
}
