//! The tables of docs/api.md and docs/settings.md, against the code. `tests/tooling/docs.test.js` has
//! the checks that read the source.

use std::collections::BTreeSet;

use weir::api::{Audience, ROUTES};
use weir::cache::Reason;
use weir::settings::Settings;

/// The cells of each row, in the tables whose header starts with `header`.
fn rows<'a>(page: &'a str, header: &str) -> Vec<Vec<&'a str>> {
    let tables = page.split("\n\n").filter(|block| block.starts_with(header));
    let lines = tables.flat_map(|table| table.lines().skip(2));
    lines.map(|line| line.trim_matches('|').split('|').map(str::trim).collect()).collect()
}

fn code_spans(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('`').skip(1).step_by(2)
}

#[test]
fn the_api_page_lists_exactly_the_routes_and_what_each_needs() {
    let mut documented = BTreeSet::new();
    for row in rows(include_str!("../../docs/api.md"), "| Route | Needs |") {
        for route in code_spans(row[0]) {
            documented.insert(format!(
                "{} needs {}",
                route.split('?').next().unwrap(),
                row[1].trim_matches('`')
            ));
        }
    }
    let routed = ROUTES.iter().map(|route| {
        let needs = match route.audience {
            Audience::Readers | Audience::Public | Audience::Open => "no token",
            Audience::Scoped(scope) => scope.name(),
            Audience::Admin => "ADMIN_TOKEN",
        };
        format!("{} /api{} needs {needs}", route.method, route.path)
    });
    assert_eq!(documented, routed.collect());
}

#[test]
fn the_api_page_lists_exactly_the_reasons() {
    let rows = rows(include_str!("../../docs/api.md"), "| Kind | Reasons |");
    let documented = BTreeSet::from_iter(rows.iter().flat_map(|row| code_spans(row[1])));
    assert_eq!(documented, Reason::ALL.iter().map(|reason| reason.name()).collect());
}

/// An empty value is the same as none, so comparing them would pass for any setting.
fn has_no_default(name: &str, settings: &Settings) -> bool {
    let pages = &settings.pages;
    match name {
        "MAX_TTL" => pages.max_ttl.is_none(),
        "BROWSER_TTL" => pages.browser_ttl.is_none(),
        "SITE_PRESET" => pages.preset.is_none(),
        "ERROR_PAGE" => pages.error_page.is_none(),
        "PURGE_FROM" => pages.purge_from == Default::default(),
        "CONFIG_ORIGIN_URL" | "PAGE_ORIGIN_URL" | "ORIGIN_HOSTS" | "DASHBOARD_HOST" | "OBJECT_LOCATION" => {
            true
        }
        // An empty list replaces the default one, so the comparison holds these.
        "COLLECTIONS" | "EXCLUDE_PATHS" | "EXCLUDE_PARAMS" | "BYPASS_COOKIES" | "VARY_COOKIES"
        | "VARY_HEADERS" | "IGNORED_VARY" | "SITE_LANGUAGES" | "ALWAYS_HOT_PATHS" => true,
        _ => false,
    }
}

#[test]
fn giving_a_setting_its_documented_default_changes_nothing() {
    let parse = |vars: &[(&str, &str)]| {
        Settings::parse(&vars.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
    };
    let rows = rows(include_str!("../../docs/settings.md"), "| Setting | Default |");
    assert!(rows.len() > 40);
    for row in rows {
        let (name, default) = (row[0].trim_matches('`'), row[1]);
        let values = Vec::from_iter(code_spans(default));
        if default.ends_with("and the like") {
            let pages = parse(&[]).pages;
            let list = if name == "IGNORED_PARAMS" { pages.ignored_params } else { pages.ignored_cookies };
            assert!(values.iter().all(|value| list.matches(value)), "{name}");
            continue;
        }
        assert!(default != "none" || has_no_default(name, &parse(&[])), "{name} has a default");
        let on_free = if default == "none" { "" } else { values[0] };
        let on_paid = if default.ends_with("on the paid plan") { values[1] } else { on_free };
        assert!(parse(&[(name, on_free)]) == parse(&[]), "{name} = {on_free}");
        let paid = ("PLAN", "paid");
        assert!(parse(&[(name, on_paid), paid]) == parse(&[paid]), "{name} = {on_paid}, on the paid plan");
    }
}
