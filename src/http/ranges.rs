//! A set of IP addresses, kept as sorted ranges so that a look-up is a binary search.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::address::{ClientAddress, is_pseudo};

/// The addresses that one list of rules covers. Call `merge` after the last `add`.
#[derive(Default, PartialEq)]
pub struct Ranges {
    /// Apart from IPv6, so that `::/0` does not cover them.
    ipv4: Vec<(u128, u128)>,
    ipv6: Vec<(u128, u128)>,
    /// The pseudo addresses that a rule names singly, as a merchant may copy them from an origin's log.
    /// No wider rule covers one, or a list of reserved ranges would block every IPv6 visitor.
    pseudo: Vec<Ipv4Addr>,
}

/// Reads an address, alone or with a prefix length or a netmask.
pub fn parse_range(rule: &str) -> Option<IpNet> {
    let (address, length) =
        rule.split_once('/').map_or((rule, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.trim().trim_start_matches('[').trim_end_matches(']').parse().ok()?;
    match length.map(str::trim) {
        None => Some(IpNet::from(address)),
        Some(mask) if mask.contains('.') => {
            IpNet::with_netmask(address, mask.parse::<Ipv4Addr>().ok()?.into()).ok()
        }
        Some(length) => IpNet::new(address, length.parse().ok()?).ok(),
    }
}

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Ranges {
    pub fn add(&mut self, network: IpNet) {
        let (first, last) = (network.network(), network.broadcast());
        match (first.to_canonical(), last.to_canonical()) {
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                self.ipv4.push((number(first.into()), number(last.into())));
                self.pseudo.extend((first == last && is_pseudo(first)).then_some(first));
            }
            _ => self.ipv6.push((number(first), number(last))),
        }
    }

    /// Sorts the ranges, and joins those that overlap.
    pub fn merge(&mut self) {
        self.pseudo.sort_unstable();
        for ranges in [&mut self.ipv4, &mut self.ipv6] {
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

    pub fn contains(&self, client: ClientAddress) -> bool {
        let real = client.real.to_canonical();
        let (ranges, real) = (if real.is_ipv4() { &self.ipv4 } else { &self.ipv6 }, number(real));
        let nearest = ranges.get(ranges.partition_point(|(_, last)| *last < real));
        nearest.is_some_and(|(first, _)| *first <= real)
            || client.pseudo.is_some_and(|pseudo| self.pseudo.binary_search(&pseudo).is_ok())
    }
}
