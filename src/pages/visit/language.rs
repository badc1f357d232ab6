//! Narrows `Accept-Language` to one of the site's languages, so that its spellings share a page.

use crate::http::Headers;

/// The visitor's most wanted language that the site has. `en-GB` takes `en`, and failing that `en-US`.
pub fn choose<'a>(headers: &Headers, languages: &'a [String]) -> Option<&'a String> {
    let mut wanted = Vec::from_iter(headers.list("accept-language").map(|range| {
        let (tag, weight) = range.split_once(';').unwrap_or((range, ""));
        let weight = weight.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        (tag.trim().replace('_', "-"), weight.unwrap_or(1.0))
    }));
    wanted.retain(|(_, weight)| *weight > 0.0);
    wanted.sort_by(|(_, one), (_, other)| other.total_cmp(one));
    wanted.iter().find_map(|(tag, _)| {
        let mut broader = std::iter::successors(Some(tag.as_str()), |tag| Some(tag.rsplit_once('-')?.0));
        let own =
            broader.find_map(|tag| languages.iter().find(|language| language.eq_ignore_ascii_case(tag)));
        own.or_else(|| languages.iter().find(|language| primary(language).eq_ignore_ascii_case(primary(tag))))
    })
}

fn primary(tag: &str) -> &str {
    tag.split('-').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_wanted_language_that_the_site_has_is_chosen() {
        let languages = ["en", "pt-PT", "pt-BR", "de"].map(str::to_owned);
        let cases = [
            ("en-US,en;q=0.9", Some("en")),
            ("DE_ch", Some("de")),
            ("pt-br, pt;q=0.9", Some("pt-BR")),
            ("pt-AO", Some("pt-PT")),
            ("ja, en;q=0.2, de; q=0.8", Some("de")),
            ("de;q=0, en;q=0.1", Some("en")),
            ("ja, *;q=0.5", None),
            ("", None),
        ];
        for (accepted, expected) in cases {
            let mut headers = Headers::default();
            headers.set("accept-language", accepted);
            assert_eq!(choose(&headers, &languages).map(String::as_str), expected, "{accepted}");
        }
    }
}
