//! A config's `ipBlocking`: reading its keys and lists, and judging a visitor by them.

mod pasted;
mod ranges;

use std::collections::BTreeSet;
use std::fmt::Arguments;

use iso3166_static::Alpha2;
use serde_json::value::RawValue;

use self::ranges::{Ranges, parse_range};
use crate::http::ClientAddress;
use crate::json;
use crate::text::{self, quoted};

const MOST_REPORTED: usize = 20;
const KEYS: [(&str, Option<List>); 5] = [
    ("enabled", None),
    ("allowedIps", Some(List::Allowed)),
    ("blockedIps", Some(List::BlockedIps)),
    ("blockedCidrs", Some(List::BlockedCidrs)),
    ("blockedCountries", Some(List::BlockedCountries)),
];
/// What Cloudflare gives besides ISO 3166-1's codes: an unknown country, Tor and Kosovo.
const CLOUDFLARE_COUNTRIES: [&str; 3] = ["XX", "T1", "XK"];

/// One config's rules, ready to judge by.
#[derive(Default)]
pub struct IpRules {
    is_disabled: bool,
    allowed: Ranges,
    blocked_ips: Ranges,
    blocked_cidrs: Ranges,
    blocked_countries: BTreeSet<String>,
    /// The first few rules that are not applied, each with its place.
    pub skipped: Vec<String>,
    /// The first few things that look like mistakes, but are no skipped rule: unknown keys and countries.
    pub doubts: Vec<String>,
    /// How many more of those two kinds there were.
    unreported: usize,
}

/// One of the lists in `ipBlocking`.
#[derive(Clone, Copy, PartialEq)]
enum List {
    Allowed,
    BlockedIps,
    BlockedCidrs,
    BlockedCountries,
}

impl List {
    fn expected(self) -> &'static str {
        if self == Self::BlockedCountries {
            "a two-letter country code"
        } else {
            "an IP address or CIDR range"
        }
    }

    /// Whether the text is nothing but what this list is for.
    fn holds_only_rules(self, text: &str) -> bool {
        if self == Self::BlockedCountries {
            let is_code =
                |word: &str| word.eq_ignore_ascii_case("UK") || is_country(&word.to_ascii_uppercase());
            text.split_whitespace().all(is_code)
        } else {
            parse_range(text).is_some() || text.split_whitespace().all(|word| parse_range(word).is_some())
        }
    }
}

/// Whether Cloudflare may give this code, in capitals, as a visitor's country.
fn is_country(code: &str) -> bool {
    CLOUDFLARE_COUNTRIES.contains(&code) || code.parse().is_ok_and(|code: Alpha2| !code.is_user_assigned())
}

/// Where a rule stands. It is put into words only if something is wrong with the rule.
#[derive(Clone, Copy)]
struct Place<'a> {
    key: &'a str,
    index: Option<usize>,
    line: Option<usize>,
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "ipBlocking.{}", text::clip(self.key, 40))?;
        self.index.map_or(Ok(()), |index| write!(formatter, "[{index}]"))?;
        self.line.map_or(Ok(()), |line| write!(formatter, ", line {line}"))
    }
}

/// A string's content, or any other value as it is spelt, quoted for a message.
fn shown(value: &RawValue) -> String {
    quoted(json::string(value).as_deref().unwrap_or(value.get()))
}

impl IpRules {
    /// Reads as much as it can. What it cannot is in `skipped`.
    pub fn compile(ip_blocking: Option<&RawValue>) -> Self {
        let mut rules = Self::default();
        let Some(ip_blocking) = ip_blocking.filter(|value| value.get() != "null") else { return rules };
        let Some(members) = json::members(ip_blocking) else {
            rules.skip(format_args!("ipBlocking: expected an object, got {}", shown(ip_blocking)));
            return rules;
        };
        for (key, value) in members.into_iter().filter(|(_, value)| value.get() != "null") {
            let key = json::string(key).unwrap_or_default();
            match KEYS.iter().find(|(known, _)| text::same_word(known, &key)) {
                Some((_, Some(list))) => rules.add_list(*list, &key, value),
                Some((_, None)) => rules.set_enabled(value),
                None => {
                    let (key, known) = (quoted(&key), KEYS.map(|(known, _)| known).join(", "));
                    rules.doubt(format_args!(
                        "ipBlocking: unknown key {key} is ignored; the keys are {known}"
                    ));
                }
            }
        }
        for ranges in [&mut rules.allowed, &mut rules.blocked_ips, &mut rules.blocked_cidrs] {
            ranges.merge();
        }
        rules
    }

    fn set_enabled(&mut self, value: &RawValue) {
        match json::scalar(value).and_then(|word| text::boolean(&word)) {
            Ok(is_enabled) => self.is_disabled = !is_enabled,
            Err(_) => {
                self.skip(format_args!("ipBlocking.enabled: expected true or false, got {}", shown(value)))
            }
        }
    }

    /// A list is an array of strings, or one string. Any of them may be a text area's whole content.
    fn add_list(&mut self, list: List, key: &str, value: &RawValue) {
        let items = json::items(value);
        let is_array = items.is_some();
        for (index, item) in items.unwrap_or_else(|| vec![value]).into_iter().enumerate() {
            let place = Place { key, index: is_array.then_some(index), line: None };
            match json::string(item) {
                Some(text) => self.add_pasted(list, &text, place),
                None => self.skip(format_args!("{place}: expected {}, got {}", list.expected(), shown(item))),
            }
        }
    }

    fn add_pasted(&mut self, list: List, text: &str, place: Place) {
        for line in pasted::lines(text) {
            let place = Place { line: line.number, ..place };
            for rule in line.rules() {
                if self.add(list, rule, place).is_none() {
                    self.skip(format_args!("{place}: expected {}, got {}", list.expected(), quoted(rule)));
                }
            }
            for piece in line.note_pieces().filter(|piece| list.holds_only_rules(piece)) {
                self.skip(format_args!(
                    "{place}: {} comes after ; or #, so it is read as a note. If it is a rule, give it its own line",
                    quoted(piece)
                ));
            }
        }
    }

    /// `None` if the rule cannot be read.
    fn add(&mut self, list: List, rule: &str, place: Place) -> Option<()> {
        let ranges = match list {
            List::Allowed => &mut self.allowed,
            List::BlockedIps => &mut self.blocked_ips,
            List::BlockedCidrs => &mut self.blocked_cidrs,
            List::BlockedCountries => return self.add_country(rule, place),
        };
        parse_range(rule).map(|range| ranges.add(range))
    }

    fn add_country(&mut self, rule: &str, place: Place) -> Option<()> {
        if !matches!(rule.as_bytes(), [first, second] if first.is_ascii_alphabetic() && second.is_ascii_alphanumeric())
        {
            return None;
        }
        let mut code = rule.to_ascii_uppercase();
        if code == "UK" {
            code = "GB".to_owned();
            self.doubt(format_args!("{place}: \"{rule}\" is no ISO 3166-1 code, and is read as GB"));
        } else if !is_country(&code) {
            self.doubt(format_args!(
                "{place}: \"{rule}\" is no ISO 3166-1 code, so it is no visitor's country"
            ));
        }
        self.blocked_countries.insert(code);
        Some(())
    }

    fn skip(&mut self, message: Arguments) {
        report(&mut self.skipped, &mut self.unreported, message);
    }

    fn doubt(&mut self, message: Arguments) {
        report(&mut self.doubts, &mut self.unreported, message);
    }

    /// All that whoever pushed these rules should be told.
    pub fn into_warnings(self) -> Vec<String> {
        let rest = (self.unreported > 0).then(|| format!("ipBlocking: {} more like these", self.unreported));
        self.skipped.into_iter().chain(self.doubts).chain(rest).collect()
    }

    /// Why the visitor is blocked, if they are.
    pub fn judge(&self, client: Option<ClientAddress>, country: Option<&str>) -> Option<&'static str> {
        let is_in = |ranges: &Ranges| client.is_some_and(|client| ranges.contains(client));
        if self.is_disabled || is_in(&self.allowed) {
            None
        } else if is_in(&self.blocked_ips) {
            Some("blocked-ip")
        } else if is_in(&self.blocked_cidrs) {
            Some("blocked-cidr")
        } else {
            country.is_some_and(|code| self.blocked_countries.contains(code)).then_some("blocked-country")
        }
    }
}

/// Adds the message to `reported`, or only counts it if that is full.
fn report(reported: &mut Vec<String>, unreported: &mut usize, message: Arguments) {
    if reported.len() < MOST_REPORTED {
        reported.push(message.to_string());
    } else {
        *unreported += 1;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn compile(ip_blocking: Value) -> IpRules {
        IpRules::compile(Some(&json::to_raw(&ip_blocking)))
    }

    /// Which of 192.0.2.1 to 192.0.2.4 are blocked, by their last number.
    fn blocked(rules: &IpRules) -> Vec<u8> {
        let client = |last| ClientAddress { real: [192, 0, 2, last].into(), pseudo: None };
        (1..=4).filter(|last| rules.judge(Some(client(*last)), None).is_some()).collect()
    }

    #[test]
    fn a_pasted_list_is_read_however_it_was_saved() {
        let lists = [
            "192.0.2.1,192.0.2.3",
            "192.0.2.1 / 32,\n\n 192.0.2.3/255.255.255.255,",
            "; DROP List, 2030\n; Expires: Tue, 15 Jan\n192.0.2.1/32 ; SBL1\n192.0.2.3/32 ; SBL2\n",
            "\u{feff}# title\r\n192.0.2.1\t#\tspam, bots; more\r\n\t192.0.2.3;\r\n",
            "\u{feff}192.0.2.1 ; spam\r192.0.2.3#spam\r",
            "192.0.2.1, 192.0.2.3 # both took over from 192.0.2.2",
            "192.0.2.1\n# 192.0.2.2, 192.0.2.4\n  ;192.0.2.2\n192.0.2.3\u{a0}",
        ];
        for list in lists {
            for value in [json!(list), json!([list])] {
                let rules = compile(json!({ "blockedIps": value }));
                assert_eq!((blocked(&rules), rules.into_warnings()), (vec![1, 3], vec![]), "{list:?}");
            }
        }
    }

    #[test]
    fn each_bad_item_is_named_with_its_line() {
        for end in ["\n", "\r\n", "\r"] {
            let list = ["# title", "", "192.0.2.1 ; good", "192.0.2.300 ; bad", "x, 192.0.2.2, y"].join(end);
            let rules = compile(json!({ "blockedIps": list, "blockedCidrs": ["192.0.2.3", "z", 7, "\n/8"] }));
            let expected = [
                ("blockedCidrs[1]", "z"),
                ("blockedCidrs[2]", "7"),
                ("blockedCidrs[3], line 2", "/8"),
                ("blockedIps, line 4", "192.0.2.300"),
                ("blockedIps, line 5", "x"),
                ("blockedIps, line 5", "y"),
            ];
            let message = |(place, got)| {
                format!("ipBlocking.{place}: expected an IP address or CIDR range, got \"{got}\"")
            };
            assert_eq!((blocked(&rules), rules.skipped), (vec![1, 2, 3], expected.map(message).to_vec()));
        }
    }

    #[test]
    fn a_rule_in_a_note_is_not_lost_in_silence() {
        let cases = [
            ("blockedIps", "192.0.2.1; 192.0.2.2;192.0.2.3", vec!["192.0.2.2", "192.0.2.3"]),
            ("blockedIps", "192.0.2.1 # spam, 192.0.2.2 / 32 # bots", vec!["192.0.2.2 / 32"]),
            ("blockedIps", "192.0.2.1; 192.0.2.2 2001:db8::1", vec!["192.0.2.2 2001:db8::1"]),
            ("blockedCountries", "KP; ir; UK", vec!["ir", "UK"]),
            ("blockedCountries", "KP ; no sales, ok", vec![]),
        ];
        for (key, list, expected) in cases {
            let skipped = compile(json!({ key: list })).skipped;
            let named: Vec<&str> = skipped.iter().filter_map(|message| message.split('"').nth(1)).collect();
            assert_eq!(named, expected, "{list}");
        }
    }

    #[test]
    fn unknown_countries_and_keys_are_doubted_and_not_called_skipped() {
        let countries = ["uk", "EN", "ZZ", "de", "SS", "XX", "t1", "XK"];
        let rules = compile(json!({ "blocked_countries": countries, "enabld": false }));
        assert_eq!(rules.skipped, [""; 0]);
        assert_eq!(
            rules.doubts,
            [
                "ipBlocking.blocked_countries[0]: \"uk\" is no ISO 3166-1 code, and is read as GB",
                "ipBlocking.blocked_countries[1]: \"EN\" is no ISO 3166-1 code, so it is no visitor's country",
                "ipBlocking.blocked_countries[2]: \"ZZ\" is no ISO 3166-1 code, so it is no visitor's country",
                "ipBlocking: unknown key \"enabld\" is ignored; the keys are enabled, allowedIps, blockedIps, blockedCidrs, blockedCountries",
            ]
        );
        for (country, is_blocked) in [("GB", true), ("DE", true), ("T1", true), ("FR", false)] {
            assert_eq!(rules.judge(None, Some(country)).is_some(), is_blocked, "{country}");
        }
    }

    #[test]
    fn warnings_past_the_first_few_are_counted() {
        let warnings =
            compile(json!({ "blockedIps": "x\n".repeat(25), "blockedCountries": "ZZ,".repeat(22) }))
                .into_warnings();
        assert_eq!((warnings.len(), warnings[40].as_str()), (41, "ipBlocking: 7 more like these"));
    }
}
