//! What only a page's bytes can show: that it is empty, is an error, or was made for one visitor.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use memchr::memmem;

use crate::cache::{Head, Reason};

/// Eight groups of four digits, with each colon as a character reference such as `&#x3a;`.
const LONGEST_SPELLING: usize = 8 * 4 + 7 * 6;

/// Refuses a page that is empty, or holds one of `addresses`, which are those of the visitor whom it was fetched for.
pub fn check(head: &Head, body: &[u8], addresses: &[IpAddr]) -> Result<(), Reason> {
    let mut texts = head.headers.iter().map(|(_, value)| value.as_bytes()).chain([body]);
    if texts.any(|text| addresses.iter().any(|address| holds(text, *address))) {
        return Err(Reason::VisitorAddress);
    }
    // SvelteKit answers 200 for a page's data even if loading it failed.
    if body.starts_with(br#"{"type":"data","nodes":"#) && memmem::find(body, br#"{"type":"error","#).is_some()
    {
        return Err(Reason::ErrorInData);
    }
    if head.status == 200 && body.trim_ascii().is_empty() { Err(Reason::Empty) } else { Ok(()) }
}

fn holds(text: &[u8], address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => holds_v4(text, address),
        IpAddr::V6(address) => holds_v6(text, address),
    }
}

/// Whether the text has the address, and not as part of a longer number. Digits that end an escape such as `%20` do not count.
fn holds_v4(text: &[u8], address: Ipv4Addr) -> bool {
    let spelling = address.to_string();
    memmem::find_iter(text, &spelling).any(|at| {
        let (before, after) =
            (text.get(..at).unwrap_or_default(), text.get(at + spelling.len()..).unwrap_or_default());
        let is_escape =
            matches!(before, [.., b'%', _, _] | [.., b'\\', b'x', _, _] | [.., b'\\', b'u', _, _, _, _]);
        let has_port = matches!(after, [b'.', digits @ ..] if digits.iter().take_while(|byte| byte.is_ascii_digit()).count() > 3);
        (is_escape || !matches!(before, [.., b'0'..=b'9'] | [.., b'0'..=b'9', b'.']))
            && (has_port || !matches!(after, [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..]))
    })
}

/// Whether the text has the address in any spelling. It looks for the first group, and parses what follows.
fn holds_v6(text: &[u8], address: Ipv6Addr) -> bool {
    let [first, ..] = address.segments();
    let mut starts = vec![format!("{first:x}"), format!("{first:X}")];
    starts.dedup();
    starts.iter().flat_map(|start| memmem::find_iter(text, start)).any(|at| {
        let rest = text.get(at..).unwrap_or_default();
        if !matches!(rest.iter().find(|byte| !byte.is_ascii_hexdigit()), Some(b':' | b'%' | b'&')) {
            return false;
        }
        let rest = String::from_utf8_lossy(rest.get(..LONGEST_SPELLING).unwrap_or(rest)).to_ascii_lowercase();
        let rest = ["%3a", "&#58;", "&#x3a;"].iter().fold(rest, |rest, colon| rest.replace(colon, ":"));
        let run = rest.split(|c: char| !c.is_ascii_hexdigit() && c != ':').next().unwrap_or_default();
        // A port or a sentence's colon may follow.
        [Some(run), run.rsplit_once(':').map(|(start, _)| start)]
            .into_iter()
            .flatten()
            .any(|run| run.parse() == Ok(address))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_found_in_any_spelling_and_not_inside_another() {
        let cases = [
            ("203.0.113.7", "Your address is 203.0.113.7.", true),
            ("203.0.113.7", "203.0.113.7", true),
            ("203.0.113.7", "::ffff:203.0.113.7:443", true),
            ("203.0.113.7", "203.0.113.7.51234", true),
            ("203.0.113.7", "?from=ip%20203.0.113.7", true),
            ("203.0.113.7", r"\u0022203.0.113.7\u0022", true),
            ("203.0.113.7", "203.0.113.70, 1203.0.113.7, 1.203.0.113.7, 203.0.113.7.1", false),
            ("2a02:db8::7", "<b>2a02:db8::7</b>", true),
            ("2a02:db8::7", "2A02:0DB8:0000:0000:0000:0000:0000:0007", true),
            ("2a02:db8::7", "ip=2a02%3Adb8%3A%3A7&", true),
            ("2a02:db8::7", "2a02&#x3A;db8&#58;&#58;7", true),
            ("2a02:db8::7", "from 2a02:db8::7: hello", true),
            ("2a02:db8::7", "2a02:db8::70 and 2a02:db8::", false),
        ];
        for (address, text, expected) in cases {
            assert_eq!(holds(text.as_bytes(), address.parse().unwrap()), expected, "{text}");
        }
    }
}
