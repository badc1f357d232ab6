//! The route that lists usage by day, shop and key, as JSON or CSV.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::PublicKey;
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::next_page;
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes::Day;
use crate::failure::Invalid;
use crate::http::Response;
use crate::names::Shop;
use crate::text::{one_of, quoted};
use crate::time::{day_of, iso_date, parse_iso};
use crate::usage::{Filter, Line, Totals};

const DEFAULT_DAYS: u64 = 30;
/// The largest page, which is also the usual one for CSV.
pub const MOST_LINES: u64 = 10_000;

#[derive(Serialize, JsonSchema)]
pub struct UsagePage {
    from: Day,
    to: Day,
    usage: Vec<Usage>,
    /// False if some usage may be missing.
    complete: bool,
    /// The requests of these days, of all shops, that are counted while their bytes are not. Null for a limited token.
    #[serde(rename = "requestsWithoutBytes")]
    requests_without_bytes: Option<u64>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

/// One UTC day's requests for a shop with one key, or with none.
#[derive(Serialize, JsonSchema)]
// The releases gave the fields in this order.
struct Usage {
    bytes: u64,
    day: Day,
    key: Option<String>,
    refused: u64,
    requests: u64,
    shop: Option<String>,
}

fn parse_day(text: &str) -> Result<u64, Invalid> {
    parse_iso(text)
        .map(day_of)
        .ok_or_else(|| Invalid(format!("expected a date such as 2027-01-31, got {}", quoted(text))))
}

fn parse_cursor(text: &str) -> Result<(u64, String, String), Invalid> {
    Line::place_in(text).ok_or_else(|| Invalid::new("expected the `next` of an earlier page"))
}

pub async fn usage(call: Call<'_>) -> Answer<Typed<UsagePage>> {
    let (request, by, query) = (&call.request, &call.by, call.query()?);
    let accepts_csv = request.headers.get("accept").is_some_and(|accept| accept.starts_with("text/csv"));
    let is_csv = query
        .optional("format", |word| one_of(word, &[("json", false), ("csv", true)]))?
        .unwrap_or(accepts_csv);
    let from_day = query.optional("from", parse_day)?;
    let to_day =
        query.optional("to", parse_day)?.unwrap_or(day_of(call.backends().now()).max(from_day.unwrap_or(0)));
    let from_day = from_day.unwrap_or(to_day.saturating_sub(DEFAULT_DAYS - 1));
    if from_day > to_day {
        return Err(Invalid::new("from: later than to").into());
    }
    let limit = if is_csv { query.limit_or(MOST_LINES)? } else { query.limit()? };
    let only_shop = if let Some([only]) = by.shops() { Some(only.clone()) } else { None };
    let shop = query.optional("shop", Shop::parse)?.or(only_shop);
    match &shop {
        Some(shop) => by.check_reach(Some(shop), shop.as_str())?,
        None => by.check_unlimited("must name one of them as ?shop=")?,
    }
    let filter = Filter {
        shops: Vec::from_iter(shop.map(|shop| shop.to_string())),
        key: query.optional("key", PublicKey::parse)?.map(|key| key.as_str().to_owned()),
        after: query.optional("after", parse_cursor)?,
        limit: limit as usize + 1,
        from_day,
        to_day,
    };

    let Totals { items: mut lines, is_complete, requests_without_bytes } =
        call.services.ledger.usage(&filter).await?;
    let next = next_page(&mut lines, limit, Line::cursor);
    let mut response = if is_csv {
        Typed::raw(Response::of(200, "text/csv; charset=utf-8", csv(&lines)))
            .with("content-disposition", "attachment; filename=\"usage.csv\"")
            .with("weir-complete", is_complete.to_string())
    } else {
        let named = |name: &'_ str| Some(name.to_owned()).filter(|name| !name.is_empty());
        let usage = lines.iter().map(|line| Usage {
            day: Day(line.day),
            shop: named(&line.shop),
            key: named(&line.key),
            requests: line.requests,
            refused: line.refused,
            bytes: line.bytes,
        });
        let (from, to, usage) = (Day(from_day), Day(to_day), usage.collect());
        Typed::json(
            200,
            &UsagePage {
                from,
                to,
                usage,
                complete: is_complete,
                requests_without_bytes: by.shops().is_none().then_some(requests_without_bytes),
                next: next.clone(),
            },
        )
    };
    if let Some(next) = next {
        let mut url = request.url.clone();
        let kept = request.url.query_pairs().filter(|(name, _)| name != "after");
        url.query_pairs_mut().clear().extend_pairs(kept).append_pair("after", &next);
        response = response.with("link", format!("<{url}>; rel=\"next\""));
    }
    Ok(response)
}

fn csv(lines: &[Line]) -> String {
    let rows = lines.iter().map(|line| {
        format!(
            "{},{},{},{},{},{}\r\n",
            iso_date(line.day),
            cell(&line.shop),
            cell(&line.key),
            line.requests,
            line.refused,
            line.bytes
        )
    });
    ["day,shop,key,requests,refused,bytes\r\n".to_owned()].into_iter().chain(rows).collect()
}

/// A shop or key can hold no comma, quote or formula sign, but a spreadsheet would read a shop such
/// as `1e5` or `12-1` as a number or date. The apostrophe keeps it text.
fn cell(text: &str) -> String {
    let is_plain = text.is_empty()
        || text.starts_with(|c: char| c.is_ascii_alphabetic())
        || text
            .rsplit_once('.')
            .is_some_and(|(_, ending)| ending.starts_with(|c: char| c.is_ascii_alphabetic()));
    if is_plain { text.to_owned() } else { format!("'{text}") }
}
