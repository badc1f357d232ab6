//! Other defaults for the page settings, for the software behind Weir.

use crate::failure::Invalid;
use crate::text::one_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preset {
    WordPress,
    NextJs,
    Django,
    Astro,
    ReactRouter,
    SvelteKit,
    Nuxt,
}

/// Names and values, as a user would write them.
pub type Defaults = &'static [(&'static str, &'static str)];

const WORDPRESS: Defaults = &[
    ("IGNORED_COOKIES", "default *"),
    // Not `wordpress_*` or `wp-*`: the login page's test cookie and the editor's settings outlast a session.
    (
        "BYPASS_COOKIES",
        "wordpress_logged_in* wordpress_sec_* wordpress_rec_* wordpress_no_cache wordpressuser_* wordpresspass_* \
         wp-postpass* wp-resetpass-* comment_author* PHPSESSID woocommerce_* wp_woocommerce_session* store_notice* \
         edd_* yith_wcwl_* yith_wrvp_* wpsc_* ecwid* ec_cart* bookly* xf_*",
    ),
    (
        "EXCLUDE_PATHS",
        "*/wp-admin/* */wp-json/* */wp-login.php */wp-signup.php */wp-activate.php */wp-cron.php */xmlrpc.php \
         */cart */checkout/* */my-account/* */wc-api/*",
    ),
    (
        "EXCLUDE_PARAMS",
        "preview preview_id customize_changeset_uuid unapproved rest_route _wpnonce add-to-cart wc-api wc-ajax",
    ),
];

const NEXT_JS: Defaults = &[
    ("CACHE_CONTENT_TYPES", "text/html text/x-component"),
    ("BYPASS_COOKIES", "__prerender_bypass __next_preview_data"),
    ("MAX_TTL", "1h"),
    // A browser would take Next's `stale-while-revalidate` of a year for its own.
    ("BROWSER_TTL", "0"),
    // Its pages say `s-maxage`.
    ("ALWAYS_ONLINE", "true"),
];

const DJANGO: Defaults = &[
    ("IGNORED_COOKIES", "default csrftoken"),
    ("BYPASS_COOKIES", "sessionid messages"),
    ("VARY_COOKIES", "django_language"),
    ("EXCLUDE_PATHS", "/admin/*"),
    ("CACHE_TTL", "10m"),
];

const ASTRO: Defaults = &[
    ("BYPASS_COOKIES", "astro-session"),
    ("EXCLUDE_PATHS", "*/_actions/* */_server-islands/*"),
    ("CACHE_TTL", "10m"),
    // Prerendered pages say `max-age=0`.
    ("OVERRIDE_ZERO_TTL", "10m"),
];

const REACT_ROUTER: Defaults = &[
    ("BYPASS_COOKIES", "__session"),
    ("CACHE_TTL", "10m"),
    // Prerendered pages say `max-age=0`.
    ("OVERRIDE_ZERO_TTL", "10m"),
];

const SVELTEKIT: Defaults = &[("EXCLUDE_PATHS", "*/_app/remote/* */_app/version.json"), ("CACHE_TTL", "10m")];

const NUXT: Defaults = &[
    ("BYPASS_COOKIES", "h3 nuxt-session nuxt-auth-session"),
    ("EXCLUDE_PATHS", "*/__nuxt_island/* */_nuxt/builds/latest.json"),
    ("CACHE_TTL", "10m"),
    // A route with `swr` says `s-maxage`.
    ("ALWAYS_ONLINE", "true"),
];

impl Preset {
    pub const ALL: [Self; 7] = [
        Self::WordPress,
        Self::NextJs,
        Self::Django,
        Self::Astro,
        Self::ReactRouter,
        Self::SvelteKit,
        Self::Nuxt,
    ];

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        let word = word.to_ascii_lowercase().replace('.', "");
        let word = match word.as_str() {
            "next" => "nextjs",
            "nuxtjs" => "nuxt",
            word => word,
        };
        one_of(word, &Self::ALL.map(|preset| (preset.name(), preset)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::WordPress => "wordpress",
            Self::NextJs => "nextjs",
            Self::Django => "django",
            Self::Astro => "astro",
            Self::ReactRouter => "react-router",
            Self::SvelteKit => "sveltekit",
            Self::Nuxt => "nuxt",
        }
    }

    pub(super) fn defaults(self) -> Defaults {
        match self {
            Self::WordPress => WORDPRESS,
            Self::NextJs => NEXT_JS,
            Self::Django => DJANGO,
            Self::Astro => ASTRO,
            Self::ReactRouter => REACT_ROUTER,
            Self::SvelteKit => SVELTEKIT,
            Self::Nuxt => NUXT,
        }
    }

    /// Whether its browser code loads a page's data from a URL beside the page's.
    pub fn has_navigation_data(self) -> bool {
        matches!(self, Self::ReactRouter | Self::SvelteKit | Self::Nuxt)
    }

    /// A cookie that every visitor gets and only a script reads, though it is named like those that bypass.
    pub(super) fn harmless_cookie(self) -> Option<&'static str> {
        (self == Self::WordPress).then_some("woocommerce_geo_hash")
    }

    /// Ignored cookies that a page which cannot be shared may still need.
    pub(super) fn doubtful_cookies(self) -> Option<&'static str> {
        match self {
            Self::WordPress => Some("*"),
            Self::Django => Some("csrftoken"),
            Self::NextJs | Self::Astro | Self::ReactRouter | Self::SvelteKit | Self::Nuxt => None,
        }
    }
}
