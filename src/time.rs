use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, SecondsFormat};

/// A duration, or a moment since 1970, in milliseconds.
pub type Millis = u64;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// The last second of the year 9999: exact in JavaScript, and printable as a date.
pub const NEVER: Millis = 253_402_300_799_000;

pub fn day_of(moment: Millis) -> u64 {
    moment / DAY
}

/// How long it is until the daily quotas are reset, at 00:00 UTC.
pub fn until_midnight(moment: Millis) -> Millis {
    DAY - moment % DAY
}

/// How much of its UTC day has passed, from 0 to 1.
pub fn day_fraction(moment: Millis) -> f64 {
    (moment % DAY) as f64 / DAY as f64
}

/// Whether `moment` lies in the `window` that ends now. A clock that stepped back says no.
pub fn is_within(moment: Millis, window: Millis, now: Millis) -> bool {
    now.checked_sub(moment).is_some_and(|age| age < window)
}

pub fn iso_time(moment: Millis) -> String {
    let moment = DateTime::from_timestamp_millis(moment.min(NEVER) as i64).unwrap_or_default();
    moment.to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub fn iso_date(day: u64) -> String {
    iso_time(day.saturating_mul(DAY)).chars().take(10).collect()
}

/// Reads an RFC 3339 time, or a date as its first moment in UTC.
pub fn parse_iso(text: &str) -> Option<Millis> {
    let text = text.trim();
    // `strftime` writes the offset without its colon.
    let with_colon = text
        .split_at_checked(text.len().saturating_sub(2))
        .map(|(start, minutes)| format!("{start}:{minutes}"));
    let millis = match DateTime::parse_from_rfc3339(text)
        .or_else(|_| DateTime::parse_from_rfc3339(&with_colon.unwrap_or_default()))
    {
        Ok(moment) => moment.timestamp_millis(),
        Err(_) => {
            let mut parts = text.splitn(3, '-');
            let year = parts.next().filter(|year| year.len() == 4)?.parse().ok()?;
            let date =
                NaiveDate::from_ymd_opt(year, parts.next()?.parse().ok()?, parts.next()?.parse().ok()?)?;
            date.and_hms_opt(0, 0, 0)?.and_utc().timestamp_millis()
        }
    };
    Some(Millis::try_from(millis).unwrap_or(0).min(NEVER))
}

pub fn http_date(moment: Millis) -> String {
    let moment = DateTime::from_timestamp_millis(moment.min(NEVER) as i64).unwrap_or_default();
    moment.format("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

/// RFC 9110, 5.6.7: any of the three forms, in any letter case. The name of the day is not checked.
pub fn parse_http_date(text: &str, now: Millis) -> Option<Millis> {
    let (day_name, rest) = text.trim().split_once(' ')?;
    let format = match (day_name.ends_with(','), rest.contains('-')) {
        (true, false) => "%d %b %Y %H:%M:%S GMT",
        (true, true) => "%d-%b-%y %H:%M:%S GMT",
        (false, _) if rest.contains("  ") => "%b %e %H:%M:%S %Y",
        (false, _) => "%b %d %H:%M:%S %Y",
    };
    let rest = rest.to_ascii_uppercase();
    // chrono also takes missing zeros and extra spaces, which make a date invalid.
    let is_exact = |date: &NaiveDateTime| date.format(format).to_string().to_ascii_uppercase() == rest;
    let mut date = NaiveDateTime::parse_from_str(&rest, format).ok().filter(is_exact)?;
    if rest.contains('-') {
        // The latest year with those two digits that is at most 50 years ahead.
        let latest = DateTime::from_timestamp_millis(now.min(NEVER) as i64)?.year() + 50;
        date = date.with_year(latest - (latest - date.year()).rem_euclid(100))?;
    }
    Some(Millis::try_from(date.and_utc().timestamp_millis()).unwrap_or(0).min(NEVER))
}

/// RFC 9111, 1.2.2.
pub fn delta_seconds(text: &str) -> Option<Millis> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX).min(1 << 31) * SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_http_date_is_read_in_each_form_and_a_two_digit_year_is_at_most_50_years_ahead() {
        let cases = [
            ("Sun, 06 Nov 1994 08:49:37 GMT", Some("1994-11-06T08:49:37.000Z")),
            ("THU, 18 AUG 2050 02:01:18 gMT", Some("2050-08-18T02:01:18.000Z")),
            ("Sunday, 06-Nov-94 08:49:37 GMT", Some("1994-11-06T08:49:37.000Z")),
            ("Thursday, 18-Aug-75 02:01:18 GMT", Some("2075-08-18T02:01:18.000Z")),
            ("Thu Aug  8 02:01:18 2050", Some("2050-08-08T02:01:18.000Z")),
            ("Thu Aug 08 02:01:18 2050", Some("2050-08-08T02:01:18.000Z")),
            ("Thu, 18 Aug 2050 02:01:18 UTC", None),
            ("Thu, 18 Aug 50 02:01:18 GMT", None),
            ("Thu, 18  Aug  2050 2:01:18 GMT", None),
            ("Thu 18 Aug 2050 02:01:18 GMT", None),
            ("0", None),
        ];
        let now = parse_iso("2030-01-15").unwrap();
        for (text, expected) in cases {
            assert_eq!(parse_http_date(text, now).map(iso_time).as_deref(), expected, "{text}");
        }
    }
}
