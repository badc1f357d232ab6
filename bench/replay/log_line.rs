//! One line of an access log: the common or combined format, Caddy's, or Cloudflare's JSON.

use chrono::{DateTime, NaiveDateTime};
use serde_json::Value;
use url::Url;
use weir::time::Millis;

use crate::trace::Visit;

/// The endings of assets, of feeds and of downloads.
const NOT_PAGES: &str = "css js mjs map json webmanifest wasm png jpg jpeg gif webp avif svg ico bmp tif tiff heic \
    woff woff2 ttf otf eot xml rss atom rdf ics txt md csv pdf epub doc docx xls xlsx ppt pptx odt ods zip gz tgz bz2 xz \
    zst tar rar 7z exe msi dmg pkg deb rpm apk iso bin mp3 m4a wav ogg flac mp4 m4v mov webm mkv avi m3u8";
/// What a feed's path ends with, or has just before its format, as in `/feed/atom/`.
const FEEDS: [&str; 4] = ["feed", "rss", "rss2", "atom"];

/// Where the formats in JSON have each field: Caddy, Logpush's HTTP requests, its Workers events, and
/// `wrangler tail --format json | jq -c`.
const TIME: &[&str] =
    &["/ts", "/EdgeStartTimestamp", "/EdgeEndTimestamp", "/EventTimestampMs", "/eventTimestamp"];
const METHOD: &[&str] =
    &["/request/method", "/ClientRequestMethod", "/Event/Request/Method", "/event/request/method"];
const HOST: &[&str] = &["/request/host", "/ClientRequestHost"];
const TARGET: &[&str] =
    &["/request/uri", "/ClientRequestURI", "/ClientRequestPath", "/Event/Request/URL", "/event/request/url"];
const STATUS: &[&str] =
    &["/status", "/EdgeResponseStatus", "/Event/Response/Status", "/event/response/status"];
const CLIENT: &[&str] =
    &["/request/client_ip", "/request/remote_ip", "/ClientIP", "/event/request/headers/cf-connecting-ip"];
const CONTENT_TYPE: &[&str] = &["/resp_headers/Content-Type/0", "/EdgeResponseContentType"];

/// A request, as any of the formats has it.
struct Logged<'a> {
    at: Millis,
    method: &'a str,
    host: Option<&'a str>,
    target: &'a str,
    status: u64,
    client: &'a str,
    content_type: Option<&'a str>,
}

impl Logged<'_> {
    /// `None` unless it is a successful GET of a page.
    fn visit(self) -> Option<Visit> {
        let mut url = Url::parse(&match self.target.starts_with('/') {
            true => format!("https://{}{}", self.host.unwrap_or("shop.test"), self.target),
            false => self.target.to_owned(),
        })
        .ok()?;
        url.set_port(None).ok()?;
        // A 304 has no type, which Cloudflare logs as one of these.
        let is_page = match self.content_type.filter(|given| !["", "empty", "unknown"].contains(given)) {
            Some(content_type) => content_type.to_lowercase().starts_with("text/html"),
            None => is_named_like_a_page(&url),
        };
        (self.method.eq_ignore_ascii_case("GET") && matches!(self.status, 200 | 304) && is_page)
            .then(|| Visit { at: self.at, url: url.into(), client: self.client.to_owned() })
    }
}

fn is_named_like_a_page(url: &Url) -> bool {
    let path = url.path().to_lowercase();
    let last = path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let is_file = path
        .rsplit_once('.')
        .is_some_and(|(_, ending)| NOT_PAGES.split_whitespace().any(|own| own == ending));
    let is_feed = FEEDS.contains(&last)
        || path.contains("/feed/rdf")
        || url.query_pairs().any(|(name, _)| name == "feed");
    !is_file && !is_feed
}

/// The outer `None` is a line that cannot be read, and the inner one a request for no page.
pub fn read(line: &str) -> Option<Option<Visit>> {
    if line.starts_with('{') {
        return json_line(line, None);
    }
    // Caddy's console format has the time, some words and then the JSON, with tabs between.
    match line.split_once('\t').zip(line.split_once("\t{")) {
        Some(((time, _), (_, fields))) => json_line(&format!("{{{fields}"), Some(time)),
        None => common_line(line),
    }
}

/// Unix time in any unit from seconds to nanoseconds, RFC 3339, or Caddy's wall clock, which is taken as UTC.
fn moment(text: &str) -> Option<Millis> {
    if let Ok(number) = text.parse::<f64>() {
        let mut millis = number * 1000.0;
        while millis.is_finite() && millis > 1e14 {
            millis /= 1000.0;
        }
        return (1.0..=1e14).contains(&millis).then_some(millis.round() as Millis);
    }
    let zoned = DateTime::parse_from_rfc3339(text)
        .or_else(|_| DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S %z"))
        .or_else(|_| DateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f%z"))
        .map(|time| time.timestamp_millis());
    let wall = || {
        NaiveDateTime::parse_from_str(text, "%Y/%m/%d %H:%M:%S%.f")
            .map(|time| time.and_utc().timestamp_millis())
    };
    u64::try_from(zoned.or_else(|_| wall()).ok()?).ok()
}

fn json_line(line: &str, time: Option<&str>) -> Option<Option<Visit>> {
    let fields: Value = serde_json::from_str(line).ok()?;
    let field = |places: &[&str]| places.iter().find_map(|place| fields.pointer(place));
    let text = |places| field(places)?.as_str();
    let word =
        |places| field(places).map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    // Logpush also has a line for each of a Worker's own fetches.
    if text(&["/ClientRequestSource"]).is_some_and(|source| source != "eyeball") {
        return Some(None);
    }
    let logged = Logged {
        at: moment(word(TIME).as_deref().or(time)?)?,
        method: text(METHOD)?,
        host: text(HOST),
        target: text(TARGET)?,
        status: word(STATUS)?.parse().ok()?,
        client: text(CLIENT).unwrap_or_default(),
        content_type: text(CONTENT_TYPE),
    };
    Some(logged.visit())
}

/// `[vhost] client ident user [time] "request" status …`
fn common_line(line: &str) -> Option<Option<Visit>> {
    let (who, rest) = line.split_once('[')?;
    let (time, rest) = rest.split_once(']')?;
    let quoted = rest.trim_start().strip_prefix('"')?;
    let (request, rest) = quoted.split_once("\" ").or_else(|| quoted.split_once("\"\t"))?;
    let (host, client) = match who.split_whitespace().collect::<Vec<_>>()[..] {
        [host, client, _, _] => (Some(host), client),
        [client, ..] => (None, client),
        [] => return None,
    };
    let mut words = request.split_whitespace();
    let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let status = rest.split_whitespace().next()?.parse().ok()?;
    Some(Logged { at: moment(time)?, method, host, target, status, client, content_type: None }.visit())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fakes::MIDNIGHT;

    #[test]
    fn each_format_gives_the_same_visit() {
        let caddy = r#""request":{"remote_ip":"10.0.0.1","client_ip":"203.0.113.9","method":"GET","host":"shop.test:8443","uri":"/a?q=1"},"status":200,"resp_headers":{"Content-Type":["text/html; charset=utf-8"]}}"#;
        let logpush = r#""ClientIP":"203.0.113.9","ClientRequestHost":"shop.test","ClientRequestMethod":"GET","ClientRequestURI":"/a?q=1","EdgeResponseStatus":304,"EdgeResponseContentType":"empty"}"#;
        let lines = [
            r#"203.0.113.9 - - [15/Jan/2030:00:00:05 +0000] "GET /a?q=1 HTTP/1.1" 200 9"#.to_owned(),
            format!(r#"{{"level":"info","ts":1894665605.0001,{caddy}"#),
            format!(r#"{{"ts":"2030-01-15T01:00:05.000+0100",{caddy}"#),
            format!("2030/01/15 00:00:05.000\t\u{1b}[34mINFO\u{1b}[0m\thttp.log.access\thandled request\t{{{caddy}"),
            format!(r#"{{"EdgeStartTimestamp":1894665605000000000,{logpush}"#),
            format!(r#"{{"EdgeStartTimestamp":1894665605,{logpush}"#),
            format!(r#"{{"EdgeStartTimestamp":"2030-01-15T00:00:05Z",{logpush}"#),
            r#"{"eventTimestamp":1894665605000,"event":{"request":{"url":"https://shop.test/a?q=1","method":"GET","headers":{"cf-connecting-ip":"203.0.113.9"}},"response":{"status":200}}}"#.to_owned(),
        ];
        for line in lines {
            let visit = Visit {
                at: MIDNIGHT + 5000,
                url: "https://shop.test/a?q=1".into(),
                client: "203.0.113.9".into(),
            };
            assert_eq!(read(&line), Some(Some(visit)), "{line}");
        }
    }

    #[test]
    fn a_workers_own_fetch_is_no_visit() {
        let line = r#"{"EdgeStartTimestamp":1894665605,"ClientRequestSource":"edgeWorkerFetch","ClientRequestMethod":"GET","ClientRequestURI":"/a","EdgeResponseStatus":200}"#;
        assert_eq!(read(line), Some(None));
        assert!(read(&line.replace("edgeWorkerFetch", "eyeball")).flatten().is_some());
    }

    #[test]
    fn feeds_and_downloads_are_no_pages_by_their_type_or_else_by_their_name() {
        let is_page = |target: &str, content_type| {
            let logged =
                Logged { at: 1, method: "GET", host: None, target, status: 200, client: "", content_type };
            logged.visit().is_some()
        };
        for target in [
            "/feed/",
            "/blog/feed/atom/",
            "/rss",
            "/?feed=rss2",
            "/news.RSS",
            "/app.zip",
            "/a.tar.gz",
            "/e.mp3",
        ] {
            assert!(!is_page(target, None), "{target}");
        }
        for target in ["/", "/feedback", "/feed/horses", "/v1.2/", "/index.html", "/zip"] {
            assert!(is_page(target, None), "{target}");
        }
        assert!(!is_page("/download/7", Some("application/zip")) && is_page("/feed", Some("text/html")));
    }
}
