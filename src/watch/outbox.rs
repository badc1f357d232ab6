//! Turns troubles into alerts: one when a trouble starts and one when it ends, each kept until it is posted.

use serde::{Deserialize, Serialize};

use super::trouble::{OpenTrouble, Trouble};
use crate::backoff::Backoff;
use crate::time::{DAY, HOUR, MINUTE, Millis, SECOND, iso_time};

/// A trouble that comes back is announced again only after a pause, which doubles each time. That bounds
/// a day's alerts, and yet one that stays is always announced.
const FIRST_PAUSE: Millis = 5 * MINUTE;
const LONGEST_PAUSE: Millis = 6 * HOUR;
/// The same between two tries of a post. The first is longer than an isolate takes over one.
const FIRST_RETRY: Millis = 15 * SECOND;
const LONGEST_RETRY: Millis = 30 * MINUTE;
/// While the webhook fails, older lines make way, and none is kept for more than a day.
const MOST_LINES: usize = 24;
/// They fit the 2,000 characters of a message to Discord.
const LINES_IN_A_POST: usize = 5;

/// One post, for the isolate that is given it to send.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    /// The number of its last line.
    pub up_to: u64,
    pub text: String,
}

#[derive(Serialize, Deserialize)]
struct News {
    number: u64,
    at: Millis,
    text: String,
}

#[derive(Serialize, Deserialize)]
struct Announced {
    trouble: Trouble,
    /// Whether its start was the last thing said of it.
    is_on: bool,
    started_at: Millis,
    pause: Backoff,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Outbox {
    announced: Vec<Announced>,
    unposted: Vec<News>,
    lines_made: u64,
    retry: Backoff,
}

impl Outbox {
    /// Notes what has started or ended, and gives the post that is due, if any.
    pub fn due(&mut self, findings: &[OpenTrouble], now: Millis) -> Option<Alert> {
        let (at, mut news) = (iso_time(now), Vec::new());
        for known in &mut self.announced {
            if known.is_on && findings.iter().all(|finding| finding.trouble != known.trouble) {
                known.is_on = false;
                news.extend(known.trouble.ending().map(|ending| format!("Over, at {at}: {ending}.")));
            }
        }
        self.announced.retain(|known| known.is_on || now < known.started_at + DAY);
        for OpenTrouble { trouble, detail, subject } in findings {
            let known = self.announced.iter().find(|known| known.trouble == *trouble);
            if known.is_some_and(|known| known.is_on || known.pause.holds(now)) {
                continue;
            }
            let pause =
                known.map(|known| known.pause).unwrap_or_default().doubled(FIRST_PAUSE, LONGEST_PAUSE, now);
            self.announced.retain(|known| known.trouble != *trouble);
            self.announced.push(Announced { trouble: *trouble, is_on: true, started_at: now, pause });
            let about = subject.as_ref().map(|subject| format!(", with {subject}")).unwrap_or_default();
            news.push(format!("Trouble, at {at}{about}: {detail}. To mend it, {}.", trouble.fix()));
        }
        for text in news {
            self.lines_made += 1;
            self.unposted.push(News { number: self.lines_made, at: now, text });
        }
        let excess = self.unposted.len().saturating_sub(MOST_LINES);
        self.unposted.drain(..excess);
        self.unposted.retain(|line| now < line.at + DAY);

        let lines = Vec::from_iter(self.unposted.iter().take(LINES_IN_A_POST));
        let up_to = lines.last().filter(|_| !self.retry.holds(now))?.number;
        let text = Vec::from_iter(lines.iter().map(|line| &*line.text)).join("\n");
        self.retry = self.retry.doubled(FIRST_RETRY, LONGEST_RETRY, now);
        Some(Alert { up_to, text })
    }

    pub fn note_posted(&mut self, up_to: u64) {
        if self.unposted.first().is_some_and(|line| line.number <= up_to) {
            self.unposted.retain(|line| line.number > up_to);
            self.retry = Backoff::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings(is_on: bool) -> Vec<OpenTrouble> {
        Vec::from_iter(is_on.then(|| OpenTrouble {
            trouble: Trouble::CronBehind,
            detail: "late".to_owned(),
            subject: None,
        }))
    }

    #[test]
    fn a_failed_post_is_tried_again_with_what_has_happened_since() {
        let mut outbox = Outbox::default();
        let mut lines =
            |is_on, now| outbox.due(&findings(is_on), now).map_or(0, |alert| alert.text.lines().count());
        let tries = [(true, 0), (true, 14), (true, 15), (false, 44), (false, 45)];
        assert_eq!(tries.map(|(is_on, seconds)| lines(is_on, seconds * SECOND)), [1, 0, 1, 0, 2]);
        outbox.note_posted(2);
        assert_eq!(outbox.due(&[], HOUR), None);
    }

    #[test]
    fn a_trouble_that_flickers_all_day_makes_few_posts_and_one_that_then_stays_is_announced() {
        let (mut outbox, mut posts) = (Outbox::default(), Vec::new());
        for minute in 0..30 * 60 {
            if let Some(alert) = outbox.due(&findings(minute % 2 == 0 || minute >= 24 * 60), minute * MINUTE)
            {
                outbox.note_posted(alert.up_to);
                posts.push(alert.text.starts_with("Trouble"));
            }
        }
        assert_eq!(posts, Vec::from_iter((0..21).map(|post| post % 2 == 0)));
    }
}
