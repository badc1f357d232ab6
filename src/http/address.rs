//! A visitor's address, as Cloudflare's headers give it.
//!
//! A zone's Pseudo IPv4 setting gives each IPv6 visitor a second address in 240.0.0.0/4, for origins that
//! know only IPv4. "Add Header" puts it in `CF-Pseudo-IPv4`. "Overwrite Headers" puts it in
//! `CF-Connecting-IP`, and moves the real one to `CF-Connecting-IPv6`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Headers;

const CONNECTING: &str = "cf-connecting-ip";
const CONNECTING_IPV6: &str = "cf-connecting-ipv6";
const ADDED_PSEUDO: &str = "cf-pseudo-ipv4";

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClientAddress {
    pub real: IpAddr,
    /// The pseudo address that Cloudflare wrote over the real one, if it did.
    pub pseudo: Option<Ipv4Addr>,
}

/// Whether the address is in 240.0.0.0/4, which nobody can connect from.
pub fn is_pseudo(address: Ipv4Addr) -> bool {
    matches!(address.octets(), [240..=255, ..])
}

fn can_be_a_visitor(address: &Ipv6Addr) -> bool {
    !(address.is_unspecified() || address.is_loopback() || address.is_multicast())
        && address.to_ipv4_mapped().is_none()
}

impl ClientAddress {
    /// A visitor can send `CF-Connecting-IPv6` too, so it counts only where Cloudflare would have set it.
    pub fn of(headers: &Headers) -> Option<Self> {
        let connecting = headers.get(CONNECTING)?.trim().parse::<IpAddr>().ok()?.to_canonical();
        if let IpAddr::V4(pseudo) = connecting
            && is_pseudo(pseudo)
            && let Some(real) = headers
                .get(CONNECTING_IPV6)
                .and_then(|real| real.trim().parse().ok())
                .filter(can_be_a_visitor)
        {
            return Some(Self { real: real.into(), pseudo: Some(pseudo) });
        }
        Some(Self { real: connecting, pseudo: None })
    }

    /// The address to tell an origin. A zone that overwrites it does so because the origin may not take IPv6.
    pub fn for_origin(self) -> IpAddr {
        self.pseudo.map_or(self.real, IpAddr::V4)
    }

    /// Sets the headers that a request from this address would have.
    pub fn write(self, headers: &mut Headers) {
        headers.set(CONNECTING, self.for_origin().to_string());
        if self.pseudo.is_some() {
            headers.set(CONNECTING_IPV6, self.real.to_string());
        }
    }

    /// Every address by which an origin that gets these headers may know the visitor.
    pub fn all_in(headers: &Headers) -> impl Iterator<Item = IpAddr> {
        let client = Self::of(headers);
        let added = headers.get(ADDED_PSEUDO).and_then(|added| added.trim().parse().ok());
        let pseudo = client
            .and_then(|client| client.pseudo)
            .into_iter()
            .chain(added.filter(|&added| is_pseudo(added)));
        client.map(|client| client.real).into_iter().chain(pseudo.map(IpAddr::V4))
    }

    /// Drops the address headers that cannot be Cloudflare's, so that an origin does not believe them.
    /// That includes any spelt with an underscore, which PHP and its like read as a hyphen.
    pub fn drop_claims(headers: &mut Headers) {
        let is_named = |name: &str| [CONNECTING, CONNECTING_IPV6, ADDED_PSEUDO].contains(&name);
        let is_doubtful = |name: &str| {
            [CONNECTING_IPV6, ADDED_PSEUDO].contains(&name)
                || (name.contains('_') && is_named(&name.replace('_', "-")))
        };
        if !headers.iter().any(|(name, _)| is_doubtful(name)) {
            return;
        }
        let client = Self::of(headers);
        headers.retain(|name| match name {
            CONNECTING_IPV6 => client.is_some_and(|client| client.pseudo.is_some()),
            ADDED_PSEUDO => client.is_some_and(|client| client.real.is_ipv6()),
            _ => !is_doubtful(name),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_second_header_counts_only_beside_a_pseudo_address() {
        let cases = [
            ("240.0.0.0", "2001:db8::7", "2001:db8::7"),
            ("255.1.2.3", " 2001:DB8:0:0:0:0:0:7 ", "2001:db8::7"),
            ("::ffff:240.16.0.1", "2001:db8::7", "2001:db8::7"),
            ("239.255.255.255", "2001:db8::7", "239.255.255.255"),
            ("2001:db8::1", "2001:db8::7", "2001:db8::1"),
            ("240.16.0.1", "192.0.2.1", "240.16.0.1"),
            ("240.16.0.1", "::ffff:192.0.2.1", "240.16.0.1"),
            ("240.16.0.1", "::1", "240.16.0.1"),
            ("240.16.0.1", "2001:db8::7, 2001:db8::8", "240.16.0.1"),
            ("240.16.0.1", "", "240.16.0.1"),
        ];
        for (connecting, second, real) in cases {
            let mut headers = Headers::default();
            headers.set(CONNECTING, connecting);
            headers.set(CONNECTING_IPV6, second);
            let client = ClientAddress::of(&headers).unwrap();
            assert_eq!(client.real.to_string(), real, "{connecting} and {second}");
            assert_eq!(client.for_origin(), connecting.parse::<IpAddr>().unwrap().to_canonical());
        }
    }
}
