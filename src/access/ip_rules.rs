//! A config's `ipBlocking`, compiled to sorted ranges so that judging takes a binary search.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde_json::value::RawValue;

use crate::text::{quoted, same_word};
use crate::{json, text};

const MOST_REPORTED: usize = 20;

#[derive(Default)]
pub struct IpRules {
    is_disabled: bool,
    allowed: Ranges,
    blocked_ips: Ranges,
    blocked_cidrs: Ranges,
    blocked_countries: Vec<String>,
    /// The first few rules that could not be read, each with its place.
    pub skipped: Vec<String>,
}

/// Apart for IPv4 and IPv6, so that `::/0` does not cover the former.
#[derive(Default)]
struct Ranges([Vec<(u128, u128)>; 2]);

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Ranges {
    fn add(&mut self, rule: &str) -> Option<()> {
        let (address, length) =
            rule.split_once('/').map_or((rule, None), |(address, length)| (address, Some(length)));
        let address: IpAddr = address.trim().trim_start_matches('[').trim_end_matches(']').parse().ok()?;
        let network = match length.map(str::trim) {
            None => IpNet::from(address),
            Some(mask) if mask.contains('.') => {
                IpNet::with_netmask(address, mask.parse::<Ipv4Addr>().ok()?.into()).ok()?
            }
            Some(length) => IpNet::new(address, length.parse().ok()?).ok()?,
        };
        let (first, last) = (network.network(), network.broadcast());
        let is_ipv4 = first.to_canonical().is_ipv4() && last.to_canonical().is_ipv4();
        let [ipv4, ipv6] = &mut self.0;
        if is_ipv4 {
            ipv4.push((number(first.to_canonical()), number(last.to_canonical())));
        } else {
            ipv6.push((number(first), number(last)));
        }
        Some(())
    }

    fn merge(&mut self) {
        for ranges in &mut self.0 {
            ranges.sort_unstable();
            ranges.dedup_by(|next, kept| {
                let overlaps = next.0 <= kept.1;
                if overlaps {
                    kept.1 = kept.1.max(next.1);
                }
                overlaps
            });
        }
    }

    fn contains(&self, address: IpAddr) -> bool {
        let [ipv4, ipv6] = &self.0;
        let (ranges, address) = (if address.is_ipv4() { ipv4 } else { ipv6 }, number(address));
        ranges
            .get(ranges.partition_point(|(_, last)| *last < address))
            .is_some_and(|(first, _)| *first <= address)
    }
}

impl IpRules {
    pub fn compile(ip_blocking: Option<&RawValue>) -> Self {
        let mut rules = Self::default();
        let Some(ip_blocking) = ip_blocking.filter(|value| value.get() != "null") else { return rules };
        let Some(members) = json::members(ip_blocking) else {
            rules.skip("", ip_blocking, "an object");
            return rules;
        };
        for (name, value) in members.into_iter().filter(|(_, value)| value.get() != "null") {
            let name = json::string(name).unwrap_or_default();
            if !same_word(&name, "enabled") {
                rules.add_list(&name, value);
            } else if let Ok(is_enabled) = json::scalar(value).and_then(|word| text::boolean(&word)) {
                rules.is_disabled = !is_enabled;
            } else {
                rules.skip(".enabled", value, "true or false");
            }
        }
        for ranges in [&mut rules.allowed, &mut rules.blocked_ips, &mut rules.blocked_cidrs] {
            ranges.merge();
        }
        rules
    }

    fn add_list(&mut self, name: &str, list: &RawValue) {
        const ADDRESS: &str = "an IP address or CIDR range";
        type Add = fn(&mut IpRules, &str) -> Option<()>;
        let lists: [(&str, (Add, &str)); 4] = [
            ("allowedIps", (|rules, rule| rules.allowed.add(rule), ADDRESS)),
            ("blockedIps", (|rules, rule| rules.blocked_ips.add(rule), ADDRESS)),
            ("blockedCidrs", (|rules, rule| rules.blocked_cidrs.add(rule), ADDRESS)),
            ("blockedCountries", (Self::add_country, "a two-letter country code")),
        ];
        let Ok((add, expected)) = text::one_of(name, &lists) else { return };
        for (index, item) in json::items(list).unwrap_or_else(|| vec![list]).into_iter().enumerate() {
            // A text area's content may arrive as one string.
            let is_read = json::string(item).is_some_and(|text| {
                let words = text.split([',', '\n']).map(str::trim).filter(|word| !word.is_empty());
                words.filter(|word| add(self, word).is_none()).count() == 0
            });
            if !is_read {
                self.skip(&format!(".{name}[{index}]"), item, expected);
            }
        }
    }

    fn add_country(&mut self, code: &str) -> Option<()> {
        let is_code = code.len() == 2
            && code.starts_with(|c: char| c.is_ascii_alphabetic())
            && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let code = if code.eq_ignore_ascii_case("UK") { "GB".to_owned() } else { code.to_ascii_uppercase() };
        if let Err(place) = self.blocked_countries.binary_search(is_code.then_some(&code)?) {
            self.blocked_countries.insert(place, code);
        }
        Some(())
    }

    fn skip(&mut self, place: &str, rule: &RawValue, expected: &str) {
        if self.skipped.len() < MOST_REPORTED {
            let rule = json::string(rule).unwrap_or_else(|| rule.get().to_owned());
            self.skipped.push(format!("ipBlocking{place}: expected {expected}, got {}", quoted(&rule)));
        }
    }

    /// Why the visitor is blocked, if they are.
    pub fn judge(&self, address: Option<IpAddr>, country: Option<&str>) -> Option<&'static str> {
        let is_in = |ranges: &Ranges| address.is_some_and(|address| ranges.contains(address.to_canonical()));
        let is_blocked_country =
            |country| self.blocked_countries.binary_search_by(|code| code.as_str().cmp(country)).is_ok();
        if self.is_disabled || is_in(&self.allowed) {
            None
        } else if is_in(&self.blocked_ips) {
            Some("blocked-ip")
        } else if is_in(&self.blocked_cidrs) {
            Some("blocked-cidr")
        } else {
            country.is_some_and(is_blocked_country).then_some("blocked-country")
        }
    }
}
