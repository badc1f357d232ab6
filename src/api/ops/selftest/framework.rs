//! Recognises a site's framework from its page, and checks the preset against it.

use super::check::Check;
use crate::pages::Sample;
use crate::settings::{PageSettings, Preset};

struct Framework {
    preset: Preset,
    title: &'static str,
    /// Lower-case text that shows this framework, in a header's name or value or in the page.
    signs: &'static [&'static str],
    fix: &'static str,
}

/// The first that matches wins. WordPress comes late, since sites on the others may link to its media.
const FRAMEWORKS: [Framework; 7] = [
    Framework {
        preset: Preset::NextJs,
        title: "Next.js",
        signs: &["x-powered-by: next.js", "x-nextjs-", "/_next/static/"],
        fix: "set SITE_PRESET to nextjs, and wrap its config with weir/next so that it purges",
    },
    Framework {
        preset: Preset::Astro,
        title: "Astro",
        signs: &["/_astro/", "<astro-island", "data-astro-", "content=\"astro v"],
        fix: "set SITE_PRESET to astro",
    },
    Framework {
        preset: Preset::ReactRouter,
        title: "React Router",
        signs: &["__reactroutercontext"],
        fix: "set SITE_PRESET to react-router",
    },
    Framework {
        preset: Preset::SvelteKit,
        title: "SvelteKit",
        signs: &["x-sveltekit-page: ", "__sveltekit_", "/_app/immutable/"],
        fix: "set SITE_PRESET to sveltekit",
    },
    Framework {
        preset: Preset::Nuxt,
        title: "Nuxt",
        signs: &["x-powered-by: nuxt", "__nuxt_data__", "window.__nuxt__", "/_nuxt/"],
        fix: "set SITE_PRESET to nuxt",
    },
    Framework {
        preset: Preset::WordPress,
        title: "WordPress",
        signs: &[
            "api.w.org",
            "x-redirect-by: wordpress",
            "/wp-includes/",
            "/wp-content/",
            "content=\"wordpress",
        ],
        fix: "set SITE_PRESET to wordpress, and install the plugin that `weir wordpress-plugin` writes",
    },
    Framework {
        preset: Preset::Django,
        title: "Django",
        signs: &["csrfmiddlewaretoken", "set-cookie: csrftoken=", "server: wsgiserver"],
        fix: "set SITE_PRESET to django, and USE_X_FORWARDED_HOST = True in Django's settings",
    },
];

/// What Django's default middleware adds to every answer.
const DJANGOS_HEADERS: [(&str, &str); 3] = [
    ("x-frame-options", "DENY"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
];

fn recognise(page: &Sample) -> Option<&'static Framework> {
    let fields = page.headers.iter().map(|(name, value)| format!("{name}: {value}\n"));
    let text = String::from_iter(fields.chain([page.text.clone()])).to_ascii_lowercase();
    let has_djangos_headers =
        DJANGOS_HEADERS.iter().all(|(name, value)| page.headers.get(name) == Some(value));
    FRAMEWORKS.iter().find(|framework| {
        framework.signs.iter().any(|sign| text.contains(sign))
            || (framework.preset == Preset::Django && has_djangos_headers)
    })
}

/// The software that the page shows signs of, or else the one that `SITE_PRESET` names.
pub fn preset_of(page: &Sample, settings: &PageSettings) -> Option<Preset> {
    recognise(page).map(|framework| framework.preset).or(settings.preset)
}

pub fn check(page: &Sample, settings: &PageSettings) -> Option<Check> {
    let Framework { preset, title, fix, .. } = recognise(page)?;
    Some(if settings.preset == Some(*preset) {
        Check::ok("page-framework", format!("it is {title}, as SITE_PRESET says"))
    } else {
        Check::warning(
            "page-framework",
            format!("it looks like {title}, and SITE_PRESET does not say so"),
            fix,
        )
    })
}

pub fn dropped_guards(settings: &PageSettings) -> Option<Check> {
    let names = settings.dropped_guards.join(" and ");
    (!names.is_empty()).then(|| {
        Check::warning(
            "page-preset",
            format!("the preset's own list is replaced in {names}, so a personal page may be shared"),
            "start the list with the word `default`, which keeps the preset's",
        )
    })
}
