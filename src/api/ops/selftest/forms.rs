//! Whether the site takes forms through Weir. Some frameworks refuse all whose `Origin` is not the host that they see.

use url::Url;

use super::check::Check;
use super::framework;
use crate::origins::Origins;
use crate::pages::{self, Sample};
use crate::settings::Preset;

const NAME: &str = "page-forms";
/// Any value will do for Django, if the header has the same as the cookie.
const DJANGOS_TOKEN: &str = "weirweirweirweirweirweirweirweir";

/// A request that meets the framework's check of `Origin`, and that runs none of the site's actions if it passes.
struct Trial {
    method: &'static str,
    /// `None` if no URL is known to be harmless.
    url: Option<Url>,
    /// The status with which it is refused, and words that the refusal has.
    refused: (u16, &'static str),
    /// The statuses with which it ends once it has passed.
    passed: &'static [u16],
    fix: &'static str,
}

async fn trial(origins: &Origins, page: &Sample, preset: Preset) -> Option<Trial> {
    Some(match preset {
        Preset::ReactRouter => Trial {
            method: "POST",
            url: page_without_action(origins, page).await,
            refused: (400, ""),
            passed: &[405],
            fix: "list the public host in allowedActionOrigins in react-router.config.js, and build again",
        },
        Preset::SvelteKit => Trial {
            method: "POST",
            url: beside_sveltekits_files(page),
            refused: (403, ""),
            passed: &[404],
            fix: "start the server with PROTOCOL_HEADER=x-forwarded-proto HOST_HEADER=x-forwarded-host, or with ORIGIN set to the public URL",
        },
        // Django checks only a path that it has. A page's view takes a PATCH for a GET, or refuses the method.
        Preset::Django => Trial {
            method: "PATCH",
            url: Some(page.url.clone()),
            refused: (403, "CSRF"),
            passed: &[200, 405],
            fix: "set USE_X_FORWARDED_HOST = True and SECURE_PROXY_SSL_HEADER = (\"HTTP_X_FORWARDED_PROTO\", \"https\") in Django's settings",
        },
        Preset::WordPress | Preset::NextJs | Preset::Astro | Preset::Nuxt => return None,
    })
}

/// This page or the home page, if the list of its routes that it holds shows that none has an action.
async fn page_without_action(origins: &Origins, page: &Sample) -> Option<Url> {
    let has_none = |page: &Sample| {
        let text = page.text.replace(' ', "");
        page.status == 200
            && text.contains("\"hasAction\":false")
            && !text.contains("\"hasAction\":true")
            && text.contains("</html>")
    };
    if has_none(page) {
        return Some(page.url.clone());
    }
    let home = pages::sample(origins, &page.url.join("/").ok()?, &[]).await.ok()?;
    has_none(&home).then_some(home.url)
}

/// SvelteKit answers for its own folder before it looks for a route.
fn beside_sveltekits_files(page: &Sample) -> Option<Url> {
    let (before, _) = page.text.split_once("_app/immutable/")?;
    let folder = page.url.join(before.rsplit(['"', '\'']).next()?).ok()?;
    folder.join("_app/weir-doctor").ok().filter(|url| url.origin() == page.url.origin())
}

pub async fn check(origins: &Origins, page: &Sample) -> Option<Check> {
    let preset = framework::preset_of(page, &origins.backends.settings.pages)?;
    let Trial { method, url, refused, passed, fix } = trial(origins, page, preset).await?;
    let (public, cookie) = (page.url.origin().ascii_serialization(), format!("csrftoken={DJANGOS_TOKEN}"));
    let mut headers = vec![("origin", &*public), ("content-type", "application/x-www-form-urlencoded")];
    if preset == Preset::Django {
        headers.extend([("cookie", &*cookie), ("x-csrftoken", DJANGOS_TOKEN)]);
    }
    let answer = match url {
        Some(url) => pages::sample_by(origins, method, &url, &headers).await.ok(),
        None => None,
    };
    Some(match (answer, &page.origin_host) {
        (Some(answer), _) if passed.contains(&answer.status) => {
            Check::ok(NAME, format!("it takes forms from {public}"))
        }
        (Some(answer), _) if answer.status == refused.0 && answer.text.contains(refused.1) => Check::failed(
            NAME,
            format!("it refuses every form from {public}, which it takes for another site"),
            fix,
        ),
        (_, Some(host)) => {
            let doubt = format!(
                "no form could be tried harmlessly. Unless it is set up for a proxy, it refuses all, since their Origin is {public} and its Host is {host}"
            );
            Check::warning(NAME, doubt, fix)
        }
        (_, None) => Check::skipped(NAME, "no form could be tried harmlessly"),
    })
}
