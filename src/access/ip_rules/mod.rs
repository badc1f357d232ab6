//! A config's `ipBlocking`: reading its keys and lists, and judging a visitor by them.

mod lists;
mod notes;
mod pasted;

use std::collections::BTreeSet;
use std::fmt::Arguments;

use serde_json::value::RawValue;

use self::lists::{List, is_country};
use crate::http::{ClientAddress, Ranges, parse_range};
use crate::json;
use crate::text::{self, quoted};

/// The key of a config that holds its rules.
const OUTER_KEY: &str = "ipBlocking";
const MOST_REPORTED: usize = 20;
const KEYS: [(&str, Option<List>); 5] = [
    ("enabled", None),
    ("allowedIps", Some(List::Allowed)),
    ("blockedIps", Some(List::BlockedIps)),
    ("blockedCidrs", Some(List::BlockedCidrs)),
    ("blockedCountries", Some(List::BlockedCountries)),
];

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
    /// The first few things that look like mistakes, but are no skipped rule, such as an unknown key or a rule in a note.
    pub doubts: Vec<String>,
    /// How many more of those two kinds there were.
    unreported: usize,
}

/// What a list or a part of it holds, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    Blank,
    Notes,
    /// Each of them was either applied or warned of.
    Rules,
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
    /// The rules of a whole config, with a doubt for each key that is a misspelt `ipBlocking`.
    pub fn of_config(config: &RawValue) -> Self {
        let (mut rules, mut ip_blocking) = (Self::default(), None);
        for (key, value) in json::members(config).unwrap_or_default() {
            let key = json::string(key).unwrap_or_default();
            if key == OUTER_KEY {
                ip_blocking = Some(value);
            } else if text::same_word(&key, OUTER_KEY) && value.get().starts_with(['{', '[']) {
                rules.doubt_outer_key(&key);
            }
        }
        rules.with(ip_blocking)
    }

    /// The rules of an `ipBlocking` alone.
    pub fn compile(ip_blocking: Option<&RawValue>) -> Self {
        Self::default().with(ip_blocking)
    }

    fn doubt_outer_key(&mut self, key: &str) {
        // A private field matches a key in any letter case.
        let exposure = if key.eq_ignore_ascii_case(OUTER_KEY) {
            ""
        } else {
            ", and the private field /ipBlocking does not keep them out of public reads"
        };
        self.doubt(format_args!(
            "{} is not spelt ipBlocking, so its rules are not applied{exposure}",
            quoted(key)
        ));
    }

    /// Reads as much as it can. What it cannot is in `skipped`.
    fn with(mut self, ip_blocking: Option<&RawValue>) -> Self {
        let Some(ip_blocking) = ip_blocking.filter(|value| value.get() != "null") else { return self };
        let Some(members) = json::members(ip_blocking) else {
            self.skip(format_args!("ipBlocking: expected an object, got {}", shown(ip_blocking)));
            return self;
        };
        for (key, value) in members.into_iter().filter(|(_, value)| value.get() != "null") {
            let key = json::string(key).unwrap_or_default();
            match KEYS.iter().find(|(known, _)| text::same_word(known, &key)) {
                Some((_, Some(list))) => self.add_list(*list, &key, value),
                Some((_, None)) => self.set_enabled(value),
                None => {
                    let (key, known) = (quoted(&key), KEYS.map(|(known, _)| known).join(", "));
                    self.doubt(format_args!(
                        "ipBlocking: unknown key {key} is ignored; the keys are {known}"
                    ));
                }
            }
        }
        for ranges in [&mut self.allowed, &mut self.blocked_ips, &mut self.blocked_cidrs] {
            ranges.merge();
        }
        self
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
        let mut fullest = Content::Blank;
        for (index, item) in items.unwrap_or_else(|| vec![value]).into_iter().enumerate() {
            let place = Place { key, index: is_array.then_some(index), line: None };
            fullest = fullest.max(match json::string(item) {
                Some(text) => self.add_pasted(list, &text, place),
                None => {
                    self.skip(format_args!("{place}: expected {}, got {}", list.expected(), shown(item)));
                    Content::Rules
                }
            });
        }
        if fullest == Content::Notes {
            self.doubt_only_notes(Place { key, index: None, line: None });
        }
    }

    fn add_pasted(&mut self, list: List, text: &str, place: Place) -> Content {
        let mut fullest = Content::Blank;
        for line in pasted::lines(text) {
            let place = Place { line: line.number, ..place };
            fullest = fullest.max(self.add_line(list, &line, place));
        }
        fullest
    }

    fn add_line(&mut self, list: List, line: &pasted::Line, place: Place) -> Content {
        // A line that is only a note is how a rule is switched off, so its words raise no doubt.
        if line.rules().next().is_none() {
            if line.number.is_none() && notes::is_title_and_list(list, line.note) {
                self.doubt_only_notes(place);
                return Content::Rules;
            }
            return if line.note.trim().is_empty() { Content::Blank } else { Content::Notes };
        }
        for rule in line.rules() {
            if self.add(list, rule, place).is_none() {
                self.skip(format_args!("{place}: expected {}, got {}", list.expected(), quoted(rule)));
            }
        }
        for word in notes::rule_like_words(list, line.note) {
            self.doubt(format_args!(
                "{place}: {} comes after ; or #, so it is read as a note. If it is a rule, give it its own line",
                quoted(word)
            ));
        }
        Content::Rules
    }

    fn doubt_only_notes(&mut self, place: Place) {
        self.doubt(format_args!(
            "{place}: holds notes but no rule. From ; or # to the end of a line is a note, so give each rule its own line"
        ));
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
            "; Spamhaus DROP List 2030/01/15 - (c) 2030 The Spamhaus Project\n; https://example.org/drop.txt\n\
             ; Last-Modified: Tue, 15 Jan 2030 10:20:30 GMT\n192.0.2.1/32 ; SBL256894\n192.0.2.3/32 ; SBL2\n; EOF",
            "192.0.2.1, 192.0.2.3 # 15.01.2030 10:20:30 :: v1.2.3, Chrome/120.0.0.0, https://example.org/192.0.2.1",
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
            ("blockedIps", "192.0.2.1 # spam, 192.0.2.2 / 32 # bots", vec!["192.0.2.2"]),
            ("blockedIps", "192.0.2.1; 192.0.2.2 2001:db8::1", vec!["192.0.2.2", "2001:db8::1"]),
            ("blockedIps", "192.0.2.0/24 ; SBL1 198.51.100.0/24 ; SBL2", vec!["198.51.100.0/24"]),
            ("blockedIps", "192.0.2.1; 192.0.2.2 (bot)", vec!["192.0.2.2"]),
            ("blockedIps", "192.0.2.1 # took over from 192.0.2.2.", vec!["192.0.2.2"]),
            ("blockedIps", "192.0.2.1; 192.0.2.300 192.0.2.* ::1", vec!["192.0.2.300", "192.0.2.*", "::1"]),
            ("allowedIps", "::1 # (192.0.2.2:80) [2001:db8::g]", vec!["192.0.2.2:80", "2001:db8::g"]),
            ("blockedCountries", "KP ; North Korea IR ; Iran", vec!["IR"]),
            ("blockedCountries", "KP ; North Korea IR SY CU", vec!["IR", "SY", "CU"]),
            ("blockedCountries", "KP; ir; UK", vec!["ir", "UK"]),
            ("blockedCountries", "KP ; no sales, ok", vec![]),
            ("blockedCountries", "IR ; US sanctions\nCN # AI crawlers", vec![]),
        ];
        for (key, list, expected) in cases {
            let IpRules { skipped, doubts, .. } = compile(json!({ key: list }));
            let named: Vec<&str> = doubts.iter().filter_map(|message| message.split('"').nth(1)).collect();
            assert_eq!((named, skipped), (expected, vec![]), "{list}");
        }
    }

    #[test]
    fn a_list_of_nothing_but_notes_is_doubted() {
        let joined = "; title 192.0.2.1 ; SBL1 192.0.2.2 ; SBL2";
        let cases = [
            (json!(joined), vec!["ipBlocking.blockedIps"]),
            (json!(["# 192.0.2.1\n", "; title", ""]), vec!["ipBlocking.blockedIps"]),
            (json!(["192.0.2.3", joined]), vec!["ipBlocking.blockedIps[1]"]),
            (json!(["# 192.0.2.1 ; was 192.0.2.2", "192.0.2.3", "# old: 192.0.2.4"]), vec![]),
            (json!(["", " \n"]), vec![]),
            (json!([]), vec![]),
        ];
        for (list, expected) in cases {
            let warnings = compile(json!({ "blockedIps": list })).into_warnings();
            let places =
                warnings.iter().filter_map(|warning| warning.split(": holds notes but no rule").next());
            assert_eq!(Vec::from_iter(places), expected, "{list}");
        }
    }

    #[test]
    fn a_misspelt_outer_key_is_doubted_beside_the_right_one() {
        let config = json!({
            "ip-blocking": { "blockedIps": "192.0.2.1" },
            "ipBlocking": { "blockedIps": "192.0.2.2" },
            "ip_blocking": null,
            "IP Blocking": "On",
            "IP_BLOCKING": ["192.0.2.3"],
        });
        let rules = IpRules::of_config(&json::to_raw(&config));
        assert_eq!((blocked(&rules), rules.doubts.len()), (vec![2], 2));
    }

    #[test]
    fn every_rule_of_a_mebibyte_on_one_line_is_counted() {
        let warnings = compile(json!({ "blockedIps": "192.0.2.1 ; SBL ".repeat(1 << 16) })).into_warnings();
        assert_eq!(warnings.last().unwrap(), "ipBlocking: 65515 more like these");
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
