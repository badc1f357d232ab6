use super::reader::{Reader, parse_seconds};
use super::{OriginUrl, Preset};
use crate::failure::Invalid;
use crate::http::{Ranges, parse_range};
use crate::names::{HostPattern, Patterns};
use crate::text;
use crate::text::quoted;
use crate::time::Millis;

/// Campaign tags, and the click ids of the ad networks and mailers.
const MARKETING_PARAMS: &str = "utm_* gclid gclsrc dclid gbraid wbraid gad_source gad_campaignid srsltid _ga _gl \
    fbclid igshid igsh msclkid ttclid twclid li_fat_id epik sccid rdt_cid yclid irclickid mc_cid mc_eid _kx \
    _hsenc _hsmi mkt_tok mtm_* pk_campaign pk_kwd";

/// Cookies that scripts set and read in the browser, and that no server renders from.
const ANALYTICS_COOKIES: &str = "_ga _ga_* _gid _gat _gat_* _gac_* _gcl_* __utm* __gads __gpi _fbp _fbc _uetsid \
    _uetvid _clck _clsk _hj* _ttp _tt_enable_cookie _pin_unauth _scid _rdt_uuid __kla_id _pk_id* _pk_ses* \
    _shopify_y _shopify_s _shopify_sa_* ajs_anonymous_id mp_*_mixpanel ph_*_posthog __hstc __hssc __hssrc \
    hubspotutk sbjs_* __cf_bm _cfuvid cf_clearance";

/// What consent banners remember. Their scripts read it in the browser.
const CONSENT_COOKIES: &str = "OptanonConsent OptanonAlertBoxClosed OTAdditionalConsentString OTGPPConsent \
    CookieConsent CookieConsentBulk* cookieconsent_* cookie_consent* cookie-consent* cookieyes-consent cky-* \
    cookielawinfo-checkbox-* CookieLawInfoConsent viewed_cookie_policy cmplz_* complianz_* _tracking_consent _cmp_a \
    euconsent* eupubconsent* addtl_consent usprivacy _iub_cs-* didomi_token borlabs-cookie cookie_notice_accepted \
    moove_gdpr_popup real_cookie_banner* wp_consent_* CookieScriptConsent CookieControl CookieInformationConsent \
    cookiefirst-* cookiehub cc_cookie klaro tarteaucitron axeptio_* osano_consentmanager* consentUUID consentDate \
    notice_behavior notice_gdpr_prefs notice_preferences cmapi_* __cmpc* __hs_cookie_cat_pref FCCDCF FCNEC \
    cookie-agreed* cf_consent zaraz-consent";

#[derive(PartialEq)]
pub struct PageSettings {
    /// `Err` if the origin, or a setting that keeps visitors' pages apart, is bad.
    pub origin: Result<Option<OriginUrl>, Invalid>,
    pub preset: Option<Preset>,
    /// The settings that replace a list by which the preset keeps personal pages apart.
    pub dropped_guards: Vec<&'static str>,
    pub default_ttl: Millis,
    pub max_ttl: Option<Millis>,
    pub zero_ttl_override: Millis,
    pub browser_ttl: Option<Millis>,
    pub stale_if_error: Millis,
    /// Whether an expired page stands in despite `s-maxage` and `must-revalidate`.
    pub is_always_online: bool,
    /// The owner's HTML for when the origin is gone.
    pub error_page: Option<String>,
    /// The addresses whose `PURGE` needs no token.
    pub purge_from: Ranges,
    pub kv_min_ttl: Millis,
    pub max_bytes: usize,
    pub max_variants: u8,
    pub content_types: Patterns,
    pub ignored_params: Patterns,
    pub ignored_cookies: Patterns,
    pub bypass_cookies: Patterns,
    /// Ignored by the preset's guess, unless they are `known_cookies`.
    doubtful_cookies: Patterns,
    known_cookies: Patterns,
    pub vary_cookies: Patterns,
    pub vary_headers: Vec<String>,
    pub vary_country: bool,
    pub ignored_vary: Vec<String>,
    /// In the spelling that the origin gets.
    pub languages: Vec<String>,
    pub excluded_paths: Patterns,
    pub excluded_params: Patterns,
    pub always_hot_paths: Patterns,
}

impl PageSettings {
    /// Storing a larger page may take more than that plan's 10 ms of CPU time.
    pub const LARGEST_ON_FREE_PLAN: u64 = 512 << 10;

    pub(super) fn parse(reader: &mut Reader, hosts: &[HostPattern], is_free_plan: bool) -> Self {
        let earlier_problems = reader.problems.len();
        let origin = reader.read("PAGE_ORIGIN_URL", |template| parse_origin(template, hosts));
        let preset = reader.read("SITE_PRESET", Preset::parse);
        reader.use_preset(preset.map_or(&[], Preset::defaults));
        let excluded_paths = patterns(reader, "EXCLUDE_PATHS", "", parse_path);
        let excluded_params = patterns(reader, "EXCLUDE_PARAMS", "", parse_name);
        let bypass_cookies = patterns(reader, "BYPASS_COOKIES", "", parse_name);
        let vary_cookies = patterns(reader, "VARY_COOKIES", "", parse_name);
        let vary_headers = reader.list("VARY_HEADERS", "", |word| Ok(parse_name(word)?.to_ascii_lowercase()));
        let vary_country = reader.read("VARY_COUNTRY", text::boolean).unwrap_or(false);
        let harmless_cookies = [ANALYTICS_COOKIES, CONSENT_COOKIES].join(" ");
        Self {
            origin: reader.problems.get(earlier_problems).cloned().map_or(Ok(origin), Err),
            preset,
            dropped_guards: ["EXCLUDE_PATHS", "EXCLUDE_PARAMS", "BYPASS_COOKIES", "VARY_COOKIES"]
                .into_iter()
                .filter(|name| reader.drops_from_preset(name))
                .collect(),
            max_ttl: reader.read("MAX_TTL", parse_seconds),
            default_ttl: reader.seconds("CACHE_TTL", 86_400),
            zero_ttl_override: reader.seconds("OVERRIDE_ZERO_TTL", 0),
            browser_ttl: reader.read("BROWSER_TTL", parse_seconds),
            stale_if_error: reader.seconds("STALE_IF_ERROR", 86_400),
            is_always_online: reader.read("ALWAYS_ONLINE", text::boolean).unwrap_or(false),
            error_page: reader.read("ERROR_PAGE", parse_html),
            purge_from: ranges(reader, "PURGE_FROM"),
            kv_min_ttl: reader.seconds("KV_MIN_TTL", 300),
            max_bytes: reader.bytes(
                "MAX_PAGE_BYTES",
                if is_free_plan { Self::LARGEST_ON_FREE_PLAN } else { 2 << 20 },
                20 << 20,
            ) as usize,
            max_variants: reader.number("MAX_VARIANTS", 8, 1, 64) as u8,
            content_types: patterns(reader, "CACHE_CONTENT_TYPES", "text/html", parse_media_type),
            ignored_params: patterns(reader, "IGNORED_PARAMS", MARKETING_PARAMS, parse_name),
            ignored_cookies: patterns(reader, "IGNORED_COOKIES", &harmless_cookies, parse_name),
            bypass_cookies,
            doubtful_cookies: Patterns::new(preset.and_then(Preset::doubtful_cookies)),
            known_cookies: Patterns::new(harmless_cookies.split_whitespace()),
            vary_cookies,
            vary_headers: vary_headers.unwrap_or_default(),
            vary_country,
            ignored_vary: reader.list("IGNORED_VARY", "", parse_varied_name).unwrap_or_default(),
            languages: reader.list("SITE_LANGUAGES", "", parse_language).unwrap_or_default(),
            excluded_paths,
            excluded_params,
            always_hot_paths: patterns(reader, "ALWAYS_HOT_PATHS", "", parse_path),
        }
    }

    /// Whether `BYPASS_COOKIES` has it. A pattern does not reach the preset's harmless cookie, but its own name does.
    pub fn is_bypass_cookie(&self, name: &str) -> bool {
        match self.preset.and_then(Preset::harmless_cookie) {
            Some(harmless) if name == harmless => self.bypass_cookies.has(harmless),
            _ => self.bypass_cookies.matches(name),
        }
    }

    /// Whether an ignored cookie may matter to a page that cannot be shared.
    pub fn is_doubtful_cookie(&self, name: &str) -> bool {
        self.doubtful_cookies.matches(name) && !self.known_cookies.matches(name)
    }

    pub fn is_proxying(&self) -> bool {
        !matches!(self.origin, Ok(None))
    }
}

fn patterns(
    reader: &mut Reader,
    name: &str,
    default: &str,
    parse: fn(&str) -> Result<String, Invalid>,
) -> Patterns {
    Patterns::new(reader.list(name, default, parse).unwrap_or_default())
}

fn ranges(reader: &mut Reader, name: &str) -> Ranges {
    let parse = |word: &str| {
        parse_range(word).ok_or_else(|| {
            Invalid(format!("expected an IP address, or a range such as 192.0.2.0/24, got {}", quoted(word)))
        })
    };
    let mut ranges = Ranges::default();
    reader.list(name, "", parse).unwrap_or_default().into_iter().for_each(|range| ranges.add(range));
    ranges.merge();
    ranges
}

fn parse_html(text: &str) -> Result<String, Invalid> {
    if text.contains('<') && text.contains('>') {
        Ok(text.to_owned())
    } else {
        Err(Invalid(format!(
            "expected the page's HTML itself, and not a file's name or a URL, got {}",
            quoted(text)
        )))
    }
}

fn parse_origin(template: &str, hosts: &[HostPattern]) -> Result<OriginUrl, Invalid> {
    let url = OriginUrl::parse(template, &["host"], hosts)?;
    if url.has_query() { Err(Invalid::new("expected a base URL without a query")) } else { Ok(url) }
}

fn parse_name(word: &str) -> Result<String, Invalid> {
    if word.is_empty() || word.contains(['=', ';', '"', '\'', ':']) {
        Err(Invalid(format!("expected a name, got {}", quoted(word))))
    } else {
        Ok(word.to_owned())
    }
}

fn parse_varied_name(word: &str) -> Result<String, Invalid> {
    if word.contains('*') {
        Err(Invalid(format!("expected a header's name such as User-Agent, got {}", quoted(word))))
    } else {
        Ok(parse_name(word)?.to_ascii_lowercase())
    }
}

fn parse_language(word: &str) -> Result<String, Invalid> {
    let tag = word.replace('_', "-");
    let is_subtag =
        |part: &str| (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if tag.split('-').all(is_subtag) && (2..=3).contains(&tag.find('-').unwrap_or(tag.len())) {
        Ok(tag)
    } else {
        Err(Invalid(format!("expected a language's code such as en or pt-BR, got {}", quoted(word))))
    }
}

fn parse_path(word: &str) -> Result<String, Invalid> {
    if word.starts_with(['/', '*']) && !word.contains(['?', ';']) {
        Ok(text::percent_decode(word).into_owned())
    } else {
        Err(Invalid(format!("expected a path such as /cart or /account/*, got {}", quoted(word))))
    }
}

fn parse_media_type(word: &str) -> Result<String, Invalid> {
    match word.split(';').next().unwrap_or_default() {
        "*" | "*/*" => Ok("*".to_owned()),
        // `charset=…` is what is left of a parameter once the list is split at spaces.
        media_type if media_type.contains(['/', '=']) => Ok(media_type.to_owned()),
        _ => Err(Invalid(format!("expected a content type such as text/html, or *, got {}", quoted(word)))),
    }
}
