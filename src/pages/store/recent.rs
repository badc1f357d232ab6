//! The pages that an isolate has lately put in memory, by host, so that it can search them without a key.

use url::Url;

use crate::cache::BoundedMap;

const FOR_EACH_HOST: usize = 8;

/// By host, their URLs, the newest first.
pub struct RecentPages(BoundedMap<Vec<Url>>);

impl RecentPages {
    pub fn new() -> Self {
        Self(BoundedMap::new(256))
    }

    pub fn add(&self, host: &str, url: &Url) {
        self.0.update(host, |urls| {
            urls.retain(|known| known != url);
            urls.insert(0, url.clone());
            urls.truncate(FOR_EACH_HOST);
        });
    }

    pub fn of(&self, host: &str) -> Vec<Url> {
        self.0.get(host).unwrap_or_default()
    }
}
