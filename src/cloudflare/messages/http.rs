//! Requests and responses across the border with JavaScript, in as few crossings as possible: on a
//! memory hit, they are most of the cost.

use url::Url;
use wasm_bindgen::prelude::*;
use worker::js_sys::Object;
use worker::web_sys;

use super::response_init::{headers_to_js, init, with_reused_init};
use super::stream::JsStream;
use crate::cloudflare::js::{field, object};
use crate::http::{Body, Headers, Request, Response};

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_name = Response)]
    pub type NewResponse;

    /// The runtime copies the bytes, so the view into Wasm memory does not outlive the call.
    #[wasm_bindgen(constructor, catch, js_class = "Response")]
    pub fn of_bytes(body: &[u8], init: &Object) -> Result<NewResponse, JsValue>;

    #[wasm_bindgen(constructor, catch, js_class = "Response")]
    pub fn of(body: &JsValue, init: &Object) -> Result<NewResponse, JsValue>;
}

#[wasm_bindgen(inline_js = "export function headOf(message) {
    let text = message.method + '\\n' + message.url;
    for (const [name, value] of message.headers) text += '\\n' + name + ':' + value;
    return text;
}")]
extern "C" {
    #[wasm_bindgen(js_name = headOf)]
    fn head_of(message: &JsValue) -> String;
}

/// A message's method, URL and header fields, a line each.
struct Head(String);

impl Head {
    fn of(message: &JsValue) -> Self {
        Self(head_of(message))
    }

    fn parts(&self) -> (&str, &str, impl Iterator<Item = (&str, &str)>) {
        let mut lines = self.0.split('\n');
        let (method, url) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
        (method, url, lines.filter_map(|line| line.split_once(':')))
    }

    fn headers(&self) -> Headers {
        let mut headers = Headers::with_capacity(16);
        let (_, _, fields) = self.parts();
        for (name, value) in fields {
            headers.append(name.to_owned(), value.to_owned());
        }
        headers
    }
}

pub fn request_from_js(raw: web_sys::Request) -> Option<Request> {
    let head = Head::of(&raw);
    let (method, url, _) = head.parts();
    let body = match method {
        "GET" | "HEAD" => Body::Empty,
        _ => raw.body().map_or(Body::Empty, |stream| Body::Stream(JsStream::of_request(stream.into()))),
    };
    let (method, url, headers) = (method.to_owned(), Url::parse(url).ok()?, head.headers());
    Some(Request {
        method,
        url,
        headers,
        body,
        locate: Box::new(move || field(&field(&raw, "cf"), "country").as_string()),
    })
}

pub fn response_from_js(raw: &web_sys::Response) -> Response {
    let body = match raw.status() {
        101 => Body::Socket(Box::new(field(raw, "webSocket"))),
        _ => raw.body().map_or(Body::Empty, |stream| Body::Stream(JsStream::boxed(stream.into()))),
    };
    Response { status: raw.status(), headers: Head::of(raw).headers(), body }
}

pub fn response_to_js(Response { status, headers, body }: Response) -> JsValue {
    let built = match body {
        Body::Socket(socket) => {
            let socket = socket.downcast::<JsValue>().unwrap_or_default();
            NewResponse::of(
                &JsValue::NULL,
                &object(&[
                    ("status", &status.into()),
                    ("headers", &headers_to_js(&headers)),
                    ("webSocket", &socket),
                ]),
            )
        }
        _ if matches!(status, 204 | 205 | 304) => {
            with_reused_init(status, headers, |init| NewResponse::of(&JsValue::NULL, init))
        }
        Body::Empty => NewResponse::of(&JsValue::NULL, &init(status, &headers)),
        Body::Bytes(bytes) => with_reused_init(status, headers, |init| NewResponse::of_bytes(&bytes, init)),
        Body::Stream(stream) => NewResponse::of(&JsStream::into_js(stream), &init(status, &headers)),
    };
    built.map_or_else(
        |_| problem(502, "origin-failed", "the origin's status code is not one that HTTP has"),
        Into::into,
    )
}

pub fn unreadable_request() -> JsValue {
    problem(400, "invalid-request", "the request's URL cannot be read")
}

fn problem(status: u16, code: &str, detail: &str) -> JsValue {
    let body = format!(r#"{{"type":"about:blank","status":{status},"code":"{code}","detail":"{detail}"}}"#);
    let headers = object(&[("content-type", &"application/problem+json".into())]);
    NewResponse::of(&body.into(), &object(&[("status", &status.into()), ("headers", &headers)]))
        .map(Into::into)
        .unwrap_or_default()
}
