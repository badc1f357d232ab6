//! What a handler may return. The OpenAPI document takes each route's answer from that type.

use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;

use super::shapes::True;
use crate::http::Response;

/// A handler's answer.
pub trait Reply {
    fn into_response(self) -> Response;

    /// The schema of its body, if that is JSON of a known shape.
    #[cfg_attr(target_arch = "wasm32", allow(dead_code))]
    fn schema(generator: &mut SchemaGenerator) -> Option<Schema>;
}

/// A plain value is answered as JSON, with 200.
impl<T: Serialize + JsonSchema> Reply for T {
    fn into_response(self) -> Response {
        Response::json(200, &self)
    }

    fn schema(generator: &mut SchemaGenerator) -> Option<Schema> {
        Some(generator.subschema_for::<T>())
    }
}

impl Reply for Response {
    fn into_response(self) -> Response {
        self
    }

    fn schema(_: &mut SchemaGenerator) -> Option<Schema> {
        None
    }
}

/// A response whose JSON is a `T`, for a handler that chooses the status, headers or format.
pub struct Typed<T>(Response, PhantomData<T>);

impl<T: Serialize> Typed<T> {
    pub fn json(status: u16, body: &T) -> Self {
        Self::raw(Response::json(status, body))
    }

    /// A response that is already made, such as CSV in place of the JSON.
    pub fn raw(response: Response) -> Self {
        Self(response, PhantomData)
    }

    pub fn with(self, name: &'static str, value: impl Into<std::borrow::Cow<'static, str>>) -> Self {
        Self::raw(self.0.with(name, value))
    }
}

impl<T: JsonSchema> Reply for Typed<T> {
    fn into_response(self) -> Response {
        self.0
    }

    fn schema(generator: &mut SchemaGenerator) -> Option<Schema> {
        Some(generator.subschema_for::<T>())
    }
}

/// An answer that has nothing more to say.
#[derive(Serialize, JsonSchema)]
pub struct Done {
    success: True,
}

pub const DONE: Done = Done { success: True };
