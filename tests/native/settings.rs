use weir::settings::{Preset, Settings};

fn parse(vars: &[(&str, &str)]) -> Settings {
    Settings::parse(&vars.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let settings = parse(&[]);
    let config = settings.collection("config").unwrap();
    let times = [
        settings.memory_ttl,
        config.max_age,
        settings.negative_ttl,
        settings.tag_cache_ttl,
        settings.origin_timeout,
    ];
    assert_eq!(times, [60_000, 300_000, 10_000, 5_000, 10_000]);
    assert_eq!(
        (settings.pages.default_ttl, settings.counter_ttl, settings.memory_bytes),
        (86_400_000, 172_800_000, 16 << 20)
    );
    assert_eq!((settings.min_visits, settings.local_min_visits, settings.kv_daily_writes), (3, 3, 900));
    assert_eq!((&*settings.api_prefix, &*settings.cache_version, settings.problems.len()), ("/api", "v1", 0));
    assert_eq!(config.private_fields, [["ipBlocking"]]);
}

#[test]
fn values_are_read_as_people_type_them() {
    let settings = parse(&[
        ("MEMORY_TTL", " 5m\r\n"),
        ("MEMORY_BYTES", "2 MiB"),
        ("KV_DAILY_WRITES", "1_000"),
        ("MIN_VISITS_TO_CACHE", "5"),
        ("VARY_COUNTRY", "TRUE"),
        ("PLAN", "Paid"),
        ("KV_WRITE_HOURS", "22:00 - 02:00, 5"),
        ("CACHE_CONTENT_TYPES", " Text/HTML; charset=utf-8 , image/* "),
        ("PRIVATE_FIELDS", r#"["secret", "/a~1b/c"]"#),
        ("PAGE_ORIGIN_URL", "HTTPS://Origin.test/"),
        ("ADMIN_TOKEN", "\u{feff}token\n"),
        ("COLLECTIONS", r#"{"Plans": {"maxAge": 7, "strategy": "write_through"}}"#),
    ]);
    assert_eq!(settings.problems, []);
    assert_eq!(
        (settings.memory_ttl, settings.memory_bytes, settings.kv_daily_writes),
        (300_000, 2 << 20, 1000)
    );
    assert_eq!((settings.local_min_visits, settings.pages.vary_country), (5, true));
    assert_eq!(settings.kv_write_hours, 1 << 22 | 1 << 23 | 0b10_0011);
    assert_eq!(
        ["text/html", "image/png", "text/css"].map(|kind| settings.pages.content_types.matches(kind)),
        [true, true, false]
    );
    assert_eq!(settings.collection("config").unwrap().private_fields, [vec!["secret"], vec!["a/b", "c"]]);
    assert_eq!(
        (settings.secrets.admin_token.as_deref(), settings.collection("plans").unwrap().max_age),
        (Some("token"), 7000)
    );
}

#[test]
fn a_bad_value_is_named_with_what_was_expected() {
    let cases = [
        ("TAG_CACHE_TTL", "-1", "expected whole seconds"),
        ("MIN_VISITS_TO_CACHE", "0", "from 1"),
        ("ORIGIN_TIMEOUT", "6m", "from 1 to 300 seconds"),
        ("MEMORY_BYTES", "1 GB", "up to 64 MiB"),
        ("METER_FAIL_CLOSED", "maybe", "true or false"),
        ("CONFIG_ORIGIN_URL", "https://app.test/config", "{shop}"),
        ("CONFIG_ORIGIN_URL", "https://{shop}.app.test/", "ORIGIN_HOSTS"),
        ("PAGE_ORIGIN_URL", "origin.test", "https://"),
        ("ORIGIN_HOSTS", "*", "named hosts"),
        ("PRIVATE_FIELDS", "billing.token", "JSON pointer"),
        ("OBJECT_LOCATION", "europe", "one of wnam"),
        ("EXCLUDE_PATHS", "cart", "such as /cart"),
    ];
    for (name, value, expected) in cases {
        let problems = parse(&[(name, value)]).problems;
        assert!(
            problems.len() == 1 && problems[0].0.starts_with(name) && problems[0].0.contains(expected),
            "{problems:?}"
        );
    }
}

#[test]
fn a_bad_setting_that_guards_something_shuts_it() {
    assert!(parse(&[("PRIVATE_FIELDS", "a.b")]).collection("config").unwrap().problem.is_some());
    assert!(
        parse(&[("COLLECTIONS", r#"{"config": {"readers": "keys"}}"#)])
            .collection("config")
            .unwrap()
            .problem
            .is_some()
    );
    assert!(
        parse(&[("PAGE_ORIGIN_URL", "https://origin.test"), ("EXCLUDE_PATHS", "account")])
            .pages
            .origin
            .is_err()
    );
}

#[test]
fn a_placeholder_is_encoded_and_cannot_leave_its_path_or_the_listed_hosts() {
    let fill = |template, value| {
        let settings = parse(&[("CONFIG_ORIGIN_URL", template), ("ORIGIN_HOSTS", "*.myshopify.com")]);
        settings.collection("config").unwrap().origin.as_ref().unwrap().fill(value).ok().map(String::from)
    };
    assert_eq!(fill("https://app.test/c/{shop}", "a/b?c#d").unwrap(), "https://app.test/c/a%2Fb%3Fc%23d");
    assert_eq!(fill("https://app.test/c/{shop}", ".."), None);
    assert_eq!(fill("https://{shop}/c", "fern.myshopify.com").unwrap(), "https://fern.myshopify.com/c");
    for host in ["evil.test", "myshopify.com", "evil.test/.myshopify.com", "evil.test#.myshopify.com"] {
        assert_eq!(fill("https://{shop}/c", host), None, "{host}");
    }
}

#[test]
fn every_preset_is_valid_and_yields_to_what_is_given() {
    for preset in Preset::ALL {
        let settings = parse(&[("SITE_PRESET", &preset.name().to_uppercase())]);
        assert_eq!((settings.pages.preset, settings.problems), (Some(preset), vec![]));
    }
    let max_ttl = |given| parse(&[("SITE_PRESET", "next"), ("MAX_TTL", given)]).pages.max_ttl;
    assert_eq!(["5m", "", "soon"].map(max_ttl), [Some(300_000), None, Some(3_600_000)]);
}

#[test]
fn languages_and_ignored_headers_are_checked() {
    assert_eq!(parse(&[("SITE_LANGUAGES", "en, pt_BR")]).pages.languages, ["en", "pt-BR"]);
    for (name, value) in [("SITE_LANGUAGES", "English"), ("IGNORED_VARY", "*"), ("BYPASS_COOKIES", "a=1")] {
        assert!(parse(&[(name, value)]).problems[0].0.starts_with(name));
    }
}
