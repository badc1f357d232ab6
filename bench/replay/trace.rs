//! Traces: a list of page ids, an access log, or a generated one.

use std::io::Read;

use weir::text::{quoted, to_utf8};
use weir::time::{DAY, Millis};

use crate::fakes::MIDNIGHT;
use crate::log_line;

#[derive(Debug, PartialEq)]
pub struct Visit {
    pub at: Millis,
    pub url: String,
    pub client: String,
}

#[derive(Debug, Default, PartialEq)]
pub struct Trace {
    pub visits: Vec<Visit>,
    /// Assets, feeds, downloads, other methods, and answers other than 200 and 304.
    pub not_pages: usize,
    /// Their line numbers.
    pub unreadable: Vec<usize>,
}

impl Trace {
    /// Its first visits, evenly spread over a day: a quieter site with the same kind of traffic.
    pub fn first_over_a_day(mut self, requests: std::num::NonZeroUsize) -> Self {
        self.visits.truncate(requests.get());
        let count = self.visits.len() as u64;
        (0..).zip(&mut self.visits).for_each(|(index, visit)| visit.at = MIDNIGHT + index * DAY / count);
        self
    }
}

fn spread_over_a_day(pages: Vec<String>) -> Trace {
    let count = pages.len() as u64;
    let visit = |(index, page)| Visit {
        at: MIDNIGHT + index as u64 * DAY / count,
        url: format!("https://shop.test/{page}"),
        client: String::new(),
    };
    Trace { visits: pages.into_iter().enumerate().map(visit).collect(), ..Trace::default() }
}

/// Zipf-like popularity, in which half of the pages give way to new ones at some time of the day.
pub fn generate(requests: usize, seed: u64) -> Trace {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=requests / 2)
        .map(|rank| {
            total += (rank as f64).powf(-0.85);
            total
        })
        .collect();
    let replaced_at: Vec<usize> = cumulative.iter().map(|_| random.usize(..2 * requests)).collect();
    let page = |index| {
        let draw = random.f64() * total;
        let rank = cumulative.partition_point(|sum| *sum < draw);
        format!("p/{rank}-{}", u8::from(index > replaced_at[rank]))
    };
    spread_over_a_day((0..requests).map(page).collect())
}

pub fn parse(mut bytes: Vec<u8>) -> Result<Trace, String> {
    if bytes.starts_with(&[0x1f, 0x8b]) {
        let packed = std::mem::take(&mut bytes);
        flate2::read::MultiGzDecoder::new(&*packed)
            .read_to_end(&mut bytes)
            .map_err(|error| format!("the gzip data is broken: {error}"))?;
    }
    // Logs hold whatever bytes visitors sent. Latin-1 keeps such lines apart and readable.
    let text = to_utf8(bytes.into(), "iso-8859-1").map_err(|invalid| invalid.0)?;
    let text = String::from_utf8_lossy(&text).replace("\r\n", "\n");
    let lines = text
        .split(['\n', '\r'])
        .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{1a}'));
    let lines: Vec<(usize, &str)> =
        (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).collect();
    let Some((first_number, first)) = lines.first() else { return Err("it is empty".to_owned()) };
    // JSON and CSV need no spaces, and would otherwise pass for ids that never repeat.
    let is_id = |line: &str| {
        !line.contains(|c: char| c.is_whitespace() || "{}\"".contains(c)) && line.matches(',').count() < 3
    };
    if lines.iter().all(|(_, line)| is_id(line)) {
        return Ok(spread_over_a_day(
            lines.iter().map(|(_, id)| format!("p/{}", id.trim_start_matches('/'))).collect(),
        ));
    }

    let mut trace = Trace::default();
    for (number, line) in &lines {
        match log_line::read(line) {
            Some(Some(visit)) => trace.visits.push(visit),
            Some(None) => trace.not_pages += 1,
            None => trace.unreadable.push(*number),
        }
    }
    trace.visits.sort_by_key(|visit| visit.at);
    match (trace.visits.len(), trace.not_pages) {
        (0, 0) => Err(format!(
            "expected one page id a line, or a log: the common or combined format, Caddy's, or Cloudflare's JSON lines with \
             EdgeStartTimestamp, ClientRequestMethod, ClientRequestURI and EdgeResponseStatus; line {first_number} is {}",
            quoted(first)
        )),
        (0, _) => Err("it has no GET of a page that was answered with 200 or 304".to_owned()),
        _ => Ok(trace),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const LOG: &str = "203.0.113.9 - - [15/Jan/2030:02:00:05 +0200] \"GET /café?q=1 HTTP/1.1\" 200 512 \"-\" \"Mozilla [x]\"\n\
        www.shop.test:443 2001:db8::1 - bob [15/Jan/2030:00:00:01 +0000] \"GET / HTTP/2.0\" 304 -\n\
        203.0.113.9 - - [15/Jan/2030:00:00:09 +0000] \"GET /app.CSS HTTP/1.1\" 200 9\n\
        203.0.113.9 - - [15/Jan/2030:00:00:09 +0000] \"-\" 400 0\n\
        half a li\n";

    #[test]
    fn reads_a_log_however_it_was_saved() {
        let visit = |after, url: &str, client: &str| Visit {
            at: MIDNIGHT + after,
            url: url.to_owned(),
            client: client.to_owned(),
        };
        let visits = vec![
            visit(1000, "https://www.shop.test/", "2001:db8::1"),
            visit(5000, "https://shop.test/caf%C3%A9?q=1", "203.0.113.9"),
        ];
        let expected = Ok(Trace { visits, not_pages: 2, unreadable: vec![5] });
        let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        zipped.write_all(LOG.as_bytes()).unwrap();
        let forms = [
            LOG.into(),
            format!("\u{feff}{}", LOG.replace('\n', "\r\n")).into(),
            format!("\u{feff}{LOG}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            LOG.chars().map(|letter| letter as u8).collect(),
            zipped.finish().unwrap(),
        ];
        forms.into_iter().for_each(|form| assert_eq!(parse(form), expected));
    }

    #[test]
    fn spreads_ids_over_a_day_and_names_a_file_it_cannot_use() {
        let times: Vec<Millis> = parse(b"7\r\n\r\n8\r\n".to_vec())
            .unwrap()
            .visits
            .iter()
            .map(|visit| visit.at - MIDNIGHT)
            .collect();
        assert_eq!(times, [0, DAY / 2]);
        assert!(parse(b"\nsome other file".to_vec()).unwrap_err().contains("line 2 is \"some other file\""));
        for no_ids in [r#"{"RayID":"1","ClientRequestURI":"/a"}"#, "1894665605,GET,/a,200"] {
            assert!(parse(no_ids.into()).unwrap_err().contains("EdgeResponseStatus; line 1"), "{no_ids}");
        }
    }
}
