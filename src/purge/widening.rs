//! The ways in which a purge can be logged when D1's row writes run short. Each name costs rows, so a
//! purge that covers more under fewer names is cheaper, and still keeps the promise.

use crate::names::Tag;
use crate::quota::Use;

/// Up to so many names, a purge goes on as it is for as long as deletes do: widening it would cost the origin more.
const SHORT: usize = 100;
/// Up to so many it is never widened, since it takes hardly more rows than a revocation.
const SHORTEST: usize = 8;

/// What a purge names.
#[derive(Default)]
pub struct Names {
    /// URLs and prefixes.
    pub pages: Vec<Tag>,
    /// For each host, the longest prefix that covers all of its `pages`.
    pub page_prefixes: Vec<Tag>,
    pub others: Vec<Tag>,
    /// Whether its sender may purge every shop.
    pub may_reach_all: bool,
}

/// One way to log a purge.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub purpose: Use,
    pub tags: Vec<Tag>,
    /// Those of `tags` that cover more than was asked for.
    pub wider: Vec<Tag>,
}

/// The ways to try in turn, the most exact first.
pub fn choices(Names { pages, page_prefixes, others, may_reach_all }: Names) -> Vec<Choice> {
    let choice = |kept: &[Tag], wider: Vec<Tag>| {
        let tags = [kept, &wider].concat();
        Choice { purpose: if tags.len() > SHORT { Use::LongPurge } else { Use::Purge }, tags, wider }
    };
    let mut choices = vec![choice(&[others.as_slice(), &pages].concat(), Vec::new())];
    let mut wider = vec![choice(&others, page_prefixes)];
    if may_reach_all {
        wider.extend((!pages.is_empty()).then(|| choice(&others, vec![Tag::prefix("/")])));
        wider.push(choice(&[], vec![Tag::everything()]));
    }
    for next in wider {
        if choices.last().is_some_and(|last| last.tags.len() > next.tags.len().max(SHORTEST)) {
            choices.push(next);
        }
    }
    // The last one may go further into the day's rows, since refusing it would leave old copies in service.
    if let Some(last) = choices.last().cloned() {
        choices.push(Choice {
            purpose: if last.tags.len() > SHORT { Use::Purge } else { Use::Revocation },
            ..last
        });
    }
    choices
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_widens_step_by_step_and_only_within_its_senders_reach() {
        let many = |count: usize, tag: fn(&str) -> Tag| {
            Vec::from_iter((0..count).map(|name| tag(&name.to_string())))
        };
        // Its URLs, their hosts, its other names, and whether it may reach all shops.
        let cases = [
            ((2, 1, 0, true), "Purge 2, Revocation 2"),
            ((0, 0, 8, true), "Purge 8, Revocation 8"),
            ((0, 0, 9, true), "Purge 9, Purge 1 *, Revocation 1 *"),
            ((2000, 1, 0, true), "LongPurge 2000, Purge 1 prefix:0, Revocation 1 prefix:0"),
            ((2000, 9, 0, true), "LongPurge 2000, Purge 9 prefix:0, Purge 1 prefix:/, Revocation 1 prefix:/"),
            ((2000, 9, 0, false), "LongPurge 2000, Purge 9 prefix:0, Revocation 9 prefix:0"),
            ((0, 0, 1000, true), "LongPurge 1000, Purge 1 *, Revocation 1 *"),
            ((0, 0, 1000, false), "LongPurge 1000, Purge 1000"),
        ];
        for ((urls, hosts, others, may_reach_all), expected) in cases {
            let (pages, page_prefixes, others) =
                (many(urls, Tag::url), many(hosts, Tag::prefix), many(others, Tag::shop));
            let described =
                choices(Names { pages, page_prefixes, others, may_reach_all }).into_iter().map(|choice| {
                    let wider = choice.wider.first().map_or("", Tag::as_str);
                    format!("{:?} {} {wider}", choice.purpose, choice.tags.len()).trim().to_owned()
                });
            assert_eq!(Vec::from_iter(described).join(", "), expected);
        }
    }
}
