use std::borrow::Cow;
use std::net::IpAddr;

use bytes::Bytes;
use url::Url;

use super::{Body, ClientAddress, Headers};
use crate::json;

pub struct Request {
    pub method: String,
    pub url: Url,
    pub headers: Headers,
    pub body: Body,
    /// Looks up the visitor's country, which costs too much to do for every request.
    pub locate: Box<dyn Fn() -> Option<String>>,
}

impl Request {
    pub fn new(method: &str, url: Url, headers: Headers) -> Self {
        Self { method: method.to_owned(), url, headers, body: Body::Empty, locate: Box::new(|| None) }
    }

    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default().trim_end_matches('.')
    }

    pub fn param(&self, name: &str) -> Option<Cow<'_, str>> {
        // Most that are asked for are absent, which is quicker to see than to parse.
        self.url.query().filter(|query| query.contains(name) || query.contains('%'))?;
        self.url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn client_address(&self) -> Option<ClientAddress> {
        ClientAddress::of(&self.headers)
    }

    /// The real address, or for IPv6 its /64, since one subscriber has that many.
    pub fn client_network(&self) -> Option<IpAddr> {
        self.client_address().map(|client| match client.real {
            IpAddr::V4(_) => client.real,
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        })
    }

    pub fn country(&self) -> Option<String> {
        let code = (self.locate)().or_else(|| self.headers.get("cf-ipcountry").map(str::to_owned))?;
        (code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()))
            .then(|| code.to_ascii_uppercase())
    }
}

pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Body,
}

impl Response {
    pub fn empty(status: u16) -> Self {
        Self { status, headers: Headers::with_capacity(16), body: Body::Empty }
    }

    pub fn of(status: u16, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { body: Body::Bytes(body.into()), ..Self::empty(status) }.with("content-type", content_type)
    }

    pub fn json(status: u16, value: &impl serde::Serialize) -> Self {
        Self::of(status, "application/json", json::to_string(value))
    }

    pub fn with(mut self, name: &'static str, value: impl Into<Cow<'static, str>>) -> Self {
        self.headers.set(name, value);
        self
    }
}
