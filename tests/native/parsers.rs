//! Seeded properties of the parsers written here. `PROPTEST_CASES` runs more cases.

use bytes::Bytes;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use weir::access::IpRules;
use weir::access::signature::check_app_proxy;
use weir::cache::envelope;
use weir::http::Response;
use weir::names::{Patterns, Shop};
use weir::settings::Settings;
use weir::text::to_utf8;

use crate::fakes;
use crate::fakes::{Cluster, MIDNIGHT, admin, get, request, text};

pub fn seeded(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Text made of the pieces that the parsers look for, and of those that trip parsers up.
fn awkward() -> impl Strategy<Value = String> {
    let pieces = "max-age s-maxage bytes W/ https:// shop.test {shop} pk_ xn-- 0 1 -1 99999999999999999999 1e999 2030-01-15 \
                  = , ; : / * - . .. ? & # % %ff %2F \" \\ [ ] { } + é İ 😀 \u{feff} a null";
    vec(select([pieces.split_whitespace().collect(), vec![" "]].concat()), 0..8)
        .prop_map(|pieces| pieces.concat())
}

fn document() -> impl Strategy<Value = Value> {
    let leaf =
        prop_oneof![Just(Value::Null), any::<i32>().prop_map(Value::from), awkward().prop_map(Value::from)];
    leaf.prop_recursive(4, 24, 4, |inner| {
        let object = btree_map(select(vec!["a", "b", "é", "a/b"]), inner.clone(), 0..4)
            .prop_map(|fields| json!(fields));
        prop_oneof![vec(inner, 0..3).prop_map(Value::from), object]
    })
}

const HEADERS: &[&str] = &[
    "cache-control",
    "cdn-cache-control",
    "surrogate-control",
    "expires",
    "age",
    "date",
    "vary",
    "etag",
    "location",
    "set-cookie",
    "cookie",
    "range",
    "if-range",
    "if-none-match",
    "if-match",
    "if-modified-since",
    "cache-tag",
    "cache-groups",
    "cf-cache-status",
    "x-cache-alias",
    "content-type",
    "content-length",
    "content-encoding",
    "accept-encoding",
    "connection",
    "origin",
    "x-api-key",
    "cf-connecting-ip",
    "cf-connecting-ipv6",
];

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_shop_has_one_spelling(given in awkward()) {
        if let Ok(shop) = Shop::parse(&given) {
            prop_assert!(shop.as_str().bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.')));
            prop_assert_eq!(Shop::parse(&format!(" HTTPS://{}/", shop.as_str().to_uppercase())), Ok(shop));
        }
    }

    #[test]
    fn json_survives_every_encoding(value in document()) {
        let plain = value.to_string();
        let marked = format!("\u{feff}{plain}");
        let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            prop_assert_eq!(to_utf8(bytes.into(), ""), Ok(Bytes::from(plain.clone())));
        }
    }

    #[test]
    fn a_pattern_matches_whatever_fills_its_stars(parts in vec(("[a-c]{0,3}", "[a-c/]{0,3}"), 1..4), end in "[a-c]{0,2}") {
        let pattern = Patterns::new(vec![parts.iter().map(|(fixed, _)| format!("{fixed}*")).collect::<String>() + &end + "!"]);
        let filled = parts.iter().map(|(fixed, filler)| format!("{fixed}{filler}")).collect::<String>() + &end;
        prop_assert!(pattern.matches(&(filled.to_uppercase() + "!")) && !pattern.matches(&filled));
    }

    #[test]
    fn ip_rules_agree_with_a_plain_search(rules in vec((0u32..4096, 20u8..=32), 0..20), address in 0u32..4096) {
        let networks: Vec<ipnet::Ipv4Net> = rules.iter().map(|(base, length)| ipnet::Ipv4Net::new((*base).into(), *length).unwrap()).collect();
        let config = json!({ "blockedCidrs": networks.iter().map(ToString::to_string).chain(["::/0".into()]).collect::<Vec<_>>() }).to_string();
        let (compiled, address) = (IpRules::compile(weir::json::parse(config.as_bytes()).ok()), std::net::Ipv4Addr::from(address));
        for form in [address.into(), address.to_ipv6_mapped().into()] {
            prop_assert_eq!(compiled.judge(Some(weir::http::ClientAddress { real: form, pseudo: None }), None).is_some(), networks.iter().any(|network| network.contains(&address)));
        }
    }

    #[test]
    fn a_damaged_envelope_never_opens(place: prop::sample::Index, flip in 1u8.., is_cut: bool) {
        let mut bytes = include_bytes!("../fixtures/v1/page.envelope").to_vec();
        let place = place.index(bytes.len());
        if is_cut { bytes.truncate(place) } else { bytes[place] ^= flip }
        prop_assert!(envelope::open(&bytes.into()).is_none());
    }

    #[test]
    fn every_bad_setting_is_named(name in select(&["MEMORY_BYTES", "CACHE_TTL", "KV_WRITE_HOURS", "PAGE_ORIGIN_URL", "CONFIG_ORIGIN_URL", "ORIGIN_HOSTS", "PRIVATE_FIELDS", "COLLECTIONS", "API_PREFIX"][..]), value in awkward()) {
        prop_assert!(Settings::parse(&vec![(name.to_owned(), value)]).problems.iter().all(|problem| problem.0.starts_with(name)));
    }

    #[test]
    fn the_public_view_is_the_document_less_its_private_fields(mut value in document()) {
        let cluster = Cluster::new(1, &[("PRIVATE_FIELDS", "/a~1b, /*/é")], MIDNIGHT, 1);
        cluster.send(0, admin("PUT", "/records/config/a.test", &format!("{value:#}")));
        let public = fakes::json(&cluster.send(0, get("/api/config?shop=a.test")));
        value.as_object_mut().map(|fields| fields.remove("a/b"));
        let children: Vec<&mut Value> = match &mut value {
            Value::Object(fields) => fields.values_mut().collect(),
            Value::Array(items) => items.iter_mut().collect(),
            _ => Vec::new(),
        };
        children.into_iter().filter_map(Value::as_object_mut).for_each(|fields| drop(fields.remove("é")));
        prop_assert_eq!(public, value);
    }

    #[test]
    fn a_range_of_a_stored_page_is_what_it_says(range in prop_oneof![awkward(), "bytes=[0-9]{0,1}-[0-9]{0,1}"]) {
        let cluster = Cluster::new(1, &[("MIN_VISITS_TO_CACHE", "1")], MIDNIGHT, 1);
        cluster.send(0, get("/"));
        let response = cluster.send(0, request("GET", "/", &[("range", &range)], ""));
        let positions = || response.headers.get("content-range").unwrap().split([' ', '-', '/']).filter_map(|number| number.parse().ok());
        let expected = match (response.status, &positions) {
            (206, positions) => &"page"[positions().next().unwrap()..=positions().nth(1).unwrap()],
            (416, _) => "",
            _ => "page",
        };
        prop_assert_eq!(text(&response), expected);
    }

    #[test]
    fn no_header_from_either_side_makes_a_page_fail(theirs in vec((select(HEADERS), awkward()), 0..5), ours in vec((select(HEADERS), awkward()), 0..3), status in select(&[200, 301, 404][..]), path in awkward()) {
        let cluster = Cluster::new(1, &[("MIN_VISITS_TO_CACHE", "1"), ("CACHE_CONTENT_TYPES", "*")], MIDNIGHT, 1);
        let answer = move |_: &_| theirs.iter().fold(Response::of(status, "text/html", "page"), |response, (name, value)| response.with(name, value.clone()));
        *cluster.world.origin.borrow_mut() = Box::new(answer);
        let fields: Vec<_> = ours.iter().map(|(name, value)| (*name, value.as_str())).collect();
        for method in ["GET", "GET", "HEAD", "POST"] {
            let got = cluster.send(0, request(method, &format!("/p{path}"), &fields, "")).status;
            prop_assert!([status, 206, 304, 416].contains(&got), "{got}");
        }
    }

    #[test]
    fn no_input_to_a_route_is_a_server_error(
        route in select(weir::api::ROUTES),
        name in select(&["shop", "tags", "urls", "prefixes", "records", "mode", "expiresAt", "allowedOrigins", "url", "record", "from", "after", "key", "version", "sig", "signature"][..]),
        word in awkward(),
        value in document(),
        header in (select(HEADERS), awkward()),
        in_query: bool,
    ) {
        let cluster = Cluster::new(1, &[("SHOPIFY_API_SECRET", "hush")], MIDNIGHT, 1);
        let path = route.path.replace("{collection}", "config").replace("{id}", &format!("a{word}")).replace("{shop}", "a.test").replace("{publicKey}", "pk_0");
        let query = if in_query { format!("?{name}={word}") } else { String::new() };
        let fields = [("authorization", "Bearer token"), (header.0, &*header.1)];
        for body in [json!({ name: word }), json!({ "shop": "a.test", name: [word] }), json!({ "records": [{ "id": "a.test", "value": value }] }), json!({ name: value })] {
            let response = cluster.send(0, request(route.method, &format!("/api{path}{query}"), &fields, &body.to_string()));
            prop_assert!(response.status < 500, "{}", text(&response));
        }
    }
}

#[test]
fn a_time_is_read_with_its_offset_in_either_spelling() {
    for text in
        ["2030-01-15", "2030-01-15T00:00:00Z", "2030-01-15 02:00:00.000+02:00", "2030-01-14T18:30:00-0530"]
    {
        assert_eq!(weir::time::parse_iso(text), Some(MIDNIGHT), "{text}");
    }
}

#[test]
fn international_shops_are_spelt_in_punycode() {
    // Composed, decomposed as macOS saves it, and as an East Asian keyboard types it.
    for given in ["MÜNCHEN.example", "mu\u{308}nchen.example", "ｍüｎｃｈｅｎ。example"] {
        assert_eq!(Shop::parse(given).unwrap().as_str(), "xn--mnchen-3ya.example", "{given}");
    }
    assert_eq!(Shop::parse("straße.example").unwrap().as_str(), "xn--strae-oqa.example");
    assert_eq!(Shop::parse("हिन्दी.example").unwrap().as_str(), "xn--j2bd4cyah0f.example");
}

#[test]
fn shopifys_own_app_proxy_example_passes() {
    let query = "extra=1&extra=2&shop=shop-name.myshopify.com&logged_in_customer_id=1&path_prefix=%2Fapps%2Fawesome_reviews&timestamp=1317327555\
                 &signature=4c68c8624d737112c91818c11017d24d334b524cb5c2b8ba08daa056f7395ddb";
    let check = |secret| {
        check_app_proxy(&format!("https://weir.test/?{query}").parse().unwrap(), secret, 1_317_327_555_000)
            .ok()
    };
    assert_eq!((check("hush"), check("other")), (Shop::parse("shop-name.myshopify.com").ok(), None));
}

/// Shopify joins the pairs with nothing between them, so one signed text can be split in two ways.
#[test]
fn a_signature_from_one_shops_proxy_cannot_be_split_to_name_another() {
    use hmac::{Hmac, Mac};
    let signed = "a=shop=victim.myshopify.comshopz=shop=thief.myshopify.comtimestamp=1";
    let signature = hex::encode(
        Hmac::<sha2::Sha256>::new_from_slice(b"hush").unwrap().chain_update(signed).finalize().into_bytes(),
    );
    let forged = format!(
        "https://weir.test/?a=&shop=victim.myshopify.com&shopz=shop%3Dthief.myshopify.com&timestamp=1&signature={signature}"
    );
    assert_eq!(
        check_app_proxy(&forged.parse().unwrap(), "hush", 1000),
        Err("shop: more than one shop is named in the query")
    );
}
