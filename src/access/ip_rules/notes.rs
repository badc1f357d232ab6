//! Finds what looks like a rule inside a note. A one-line input turns a pasted list's line ends into
//! spaces, and every rule after the first note is then part of that note.

use super::lists::{List, is_country};
use super::pasted::NOTE_MARKS;
use crate::http::parse_range;

/// The words of a note that may have been meant as rules of this list.
pub fn rule_like_words(list: List, note: &str) -> impl Iterator<Item = &str> {
    note.split(|c| c == ',' || NOTE_MARKS.contains(&c)).flat_map(move |phrase| {
        let mut words = Vec::from_iter(words(phrase));
        if list != List::BlockedCountries {
            words.retain(|word| looks_like_address(word));
        } else if !words.iter().all(|word| is_code(&word.to_ascii_uppercase())) {
            // Many short words are some country's code, as in "US sanctions". So among other words, only those
            // count that are in capitals at the phrase's end, where the next lines' rules would be.
            words.drain(..words.iter().rposition(|word| !is_code(word)).map_or(0, |place| place + 1));
        }
        words
    })
}

/// Whether a line that is only a note looks like a title with a whole list after it. A rule that was
/// switched off does not: it comes first in its line.
pub fn is_title_and_list(list: List, note: &str) -> bool {
    let has_rule = |text: &&str| rule_like_words(list, text).next().is_some();
    words(note).next().is_some_and(|first| !has_rule(&first))
        && note.split(NOTE_MARKS).filter(has_rule).nth(1).is_some()
}

/// Parts text at whatever no range holds, and leaves out a sentence's full stops.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && !".:/*".contains(c))
        .map(|word| word.trim_matches('.'))
        .filter(|word| !word.is_empty())
}

fn is_code(word: &str) -> bool {
    word == "UK" || (word.bytes().all(|byte| !byte.is_ascii_lowercase()) && is_country(word))
}

/// Whether the word has an address's shape, even if it is mistyped. Dates and times of day do not.
fn looks_like_address(word: &str) -> bool {
    let address = word.split_once('/').map_or(word, |(address, _)| address);
    let is_number = |part: &str| part == "*" || part.parse::<u32>().is_ok();
    let is_ipv4 = |text: &str| text.split('.').count() == 4 && text.split('.').all(is_number);
    let is_ipv6 = (address.contains("::") || address.split(':').count() >= 7)
        && address.starts_with(|c: char| c.is_ascii_digit());
    // A label or a port may be joined to IPv4 by a colon.
    address.split(':').any(is_ipv4) || is_ipv6 || (word != "::" && parse_range(word).is_some())
}
