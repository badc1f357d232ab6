//! Whether a page differs by language or device without saying so in `Vary`.

use std::collections::HashSet;

use super::check::Check;
use crate::origins::Origins;
use crate::pages;
use crate::pages::Sample;

struct Trial {
    name: &'static str,
    by: &'static str,
    header: &'static str,
    value: &'static str,
    fix: &'static str,
}

impl Trial {
    fn failed(&self) -> Check {
        let detail =
            format!("it differs by {} without Vary, so the first visitor's page goes to all", self.by);
        Check::failed(self.name, detail, self.fix)
    }
}

const TRIALS: [Trial; 2] = [
    Trial {
        name: "page-language",
        by: "language",
        header: "accept-language",
        value: "de, fr, es, it, pt, nl, pl, sv, tr, ru, ar, ja, ko, zh",
        fix: "send Vary: Accept-Language, or name Accept-Language in VARY_HEADERS; and list the site's languages in SITE_LANGUAGES",
    },
    Trial {
        name: "page-device",
        by: "device",
        header: "user-agent",
        value: "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Mobile/15E148 Weir",
        fix: "send the same HTML to every device, or send Vary: User-Agent or name it in VARY_HEADERS; and keep it out of IGNORED_VARY",
    },
];

fn words(text: &str) -> HashSet<&str> {
    text.split(|c: char| !c.is_alphanumeric()).collect()
}

/// Whether `other` differs from `first` by more than changes anyway, such as a nonce. `again` shows what does:
/// it is a later answer to the same request as `first`.
fn differs(first: &str, other: &str, again: &str) -> bool {
    let [first, other, again] = [first, other, again].map(words);
    let changed = first.difference(&again).count();
    // A random token may break into a word or two more.
    first.intersection(&again).any(|word| !other.contains(word) && (changed == 0 || word.len() > 2))
        || other.difference(&first).count() > 2 * changed + changed.min(2)
}

pub async fn checks(origins: &Origins, page: &Sample) -> Vec<Check> {
    let settings = &origins.backends.settings.pages;
    let mut answers = Vec::new();
    for trial in &TRIALS {
        let is_varied = page.headers.list("vary").any(|name| name.eq_ignore_ascii_case(trial.header))
            && !settings.ignored_vary.iter().any(|name| name == trial.header);
        answers.push(if page.lifetime.is_err() {
            Err(Check::skipped(trial.name, "the page is not stored"))
        } else if is_varied || settings.vary_headers.iter().any(|name| name == trial.header) {
            Err(Check::ok(trial.name, format!("it has a copy for each {}", trial.by)))
        } else {
            let answer = pages::sample(origins, &page.url, &[(trial.header, trial.value)]).await;
            answer
                .ok()
                .filter(|answer| answer.status < 400)
                .ok_or_else(|| Check::skipped(trial.name, "the origin gave no second page"))
        });
    }
    let is_in_doubt = answers.iter().flatten().any(|other| other.text != page.text);
    let again = if is_in_doubt { pages::sample(origins, &page.url, &[]).await.ok() } else { None };
    let again = again.as_ref().unwrap_or(page);
    let judge = |(trial, answer): (&Trial, Result<Sample, Check>)| match answer {
        Err(check) => check,
        Ok(other)
            if other.status != page.status
                || other.headers.get("location") != page.headers.get("location") =>
        {
            trial.failed()
        }
        Ok(other) if other.text != page.text && differs(&page.text, &other.text, &again.text) => {
            if again.text == page.text {
                return trial.failed();
            }
            let detail =
                format!("it changes by itself, but seems to differ by {} without Vary too", trial.by);
            Check::warning(trial.name, detail, trial.fix)
        }
        Ok(_) => Check::ok(trial.name, format!("it is the same for another {}", trial.by)),
    };
    TRIALS.iter().zip(answers).map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_changes_by_itself_is_no_difference() {
        let cases = [
            (["Hello", "Hallo", "Hello"], true),
            (["Menu", "Menu mobile", "Menu"], true),
            (["nonce=a1b Hello", "nonce=c2d Hallo", "nonce=e3f Hello"], true),
            (["nonce=a1b Hello", "nonce=c2d+x/y Hello", "nonce=e3f Hello"], false),
            (["at 10:59:59", "at 11:00:00", "at 11:00:01"], false),
        ];
        for ([first, other, again], expected) in cases {
            assert_eq!(differs(first, other, again), expected, "{other}");
        }
    }
}
