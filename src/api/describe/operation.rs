//! One route's part of the OpenAPI document, and the calls with which its row in the table describes it.

// Indexing a JSON object cannot panic, and this runs on no request's path.
#![allow(clippy::indexing_slicing)]

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use crate::api::shared::error::Answer;
use crate::api::shared::params::{Param, Place};
use crate::api::shared::reply::Reply;
use crate::api::shared::route::{Audience, Route};

const JSON: &str = "application/json";

/// A route, described.
pub struct Operation {
    pub(super) route: &'static Route,
    /// OpenAPI's Operation Object.
    pub(super) object: Value,
    /// The parameters in its path, which OpenAPI lists once for all methods.
    pub(super) path_params: Vec<Value>,
    /// The kind, name and content of each component that it refers to, other than schemas.
    pub(super) components: Vec<(&'static str, &'static str, Value)>,
}

/// An operation that is being described.
pub(crate) struct Draft<'a> {
    operation: Operation,
    generator: &'a mut SchemaGenerator,
    /// The schema of what the handler returns.
    answer: Option<Schema>,
    /// The status of the latest `gives`.
    status: String,
}

impl Operation {
    /// Starts with what follows from the route: who may call it, its parameters and its usual errors.
    pub(crate) fn draft<'a>(
        route: &'static Route,
        id: &str,
        summary: &str,
        generator: &'a mut SchemaGenerator,
    ) -> Draft<'a> {
        let mut object = json!({ "operationId": id, "summary": summary.trim() });
        let mut errors = vec![400, 401, 403, 429, 503];
        match route.audience {
            Audience::Readers => {
                object["x-scope"] = json!("read");
                object["security"] =
                    json!([{}, { "keyInQuery": [] }, { "keyInHeader": [] }, { "admin": [] }]);
                errors.extend([404, 502, 504, 508]);
            }
            Audience::Public | Audience::Open => (object["security"], errors) = (json!([]), Vec::new()),
            Audience::Scoped(scope) => object["x-scope"] = json!(scope),
            Audience::Admin => {}
        }
        errors.extend(route.path.contains('{').then_some(404));
        let mut operation = Self { route, object, path_params: Vec::new(), components: Vec::new() };
        let mut others = Vec::new();
        for param in route.params {
            let described = parameter(param, generator);
            match param.place {
                Place::Path => operation.path_params.push(described),
                _ if param.is_component => others.push(operation.refer("parameters", param.name, described)),
                _ => others.push(described),
            }
        }
        if !others.is_empty() {
            operation.object["parameters"] = others.into();
        }
        Draft { operation, generator, answer: None, status: String::new() }.fails(&errors)
    }

    fn refer(&mut self, kind: &'static str, name: &'static str, content: Value) -> Value {
        self.components.push((kind, name, content));
        json!({ "$ref": format!("#/components/{kind}/{name}") })
    }
}

fn parameter(param: &Param, generator: &mut SchemaGenerator) -> Value {
    let mut described = json!({ "name": param.name, "in": param.place, "schema": (param.schema)(generator) });
    if let Some((usual, largest)) = param.page_sizes {
        described["schema"] =
            json!({ "type": "integer", "minimum": 1, "maximum": largest, "default": usual });
    }
    if param.is_required {
        described["required"] = true.into();
    }
    if !param.description.is_empty() {
        described["description"] = param.description.into();
    }
    described
}

impl Draft<'_> {
    /// Takes the answer's schema from the handler's return type.
    pub fn returned_by<C, R: Reply, F: Future<Output = Answer<R>>>(
        mut self,
        _handler: impl Fn(C) -> F,
    ) -> Self {
        self.answer = R::schema(self.generator);
        self
    }

    /// The request has a JSON body.
    pub fn takes<T: JsonSchema>(self) -> Self {
        self.takes_as::<T>(JSON)
    }

    /// The request has a body of this content type.
    pub fn takes_as<T: JsonSchema>(mut self, content_type: &str) -> Self {
        let body = &mut self.operation.object["requestBody"];
        body["required"] = true.into();
        body["content"][content_type] = json!({ "schema": self.generator.subschema_for::<T>() });
        self.fails(&[413])
    }

    /// The body may be left out.
    pub fn or_no_body(mut self) -> Self {
        self.operation.object["requestBody"].as_object_mut().and_then(|body| body.remove("required"));
        self
    }

    /// The handler answers with this status. The calls that follow add to that answer.
    pub fn gives(mut self, status: u16, description: &str) -> Self {
        self.status = status.to_string();
        *self.response() = json!({ "description": description });
        if let Some(schema) = self.answer.clone() {
            self.response()["content"][JSON]["schema"] = schema.into();
        }
        self
    }

    /// The answer may have this content type.
    pub fn with_type(mut self, content_type: &str) -> Self {
        self.response()["content"][content_type] = json!({});
        self
    }

    /// The answer is JSON that the handler passes on as bytes.
    pub fn with_json<T: JsonSchema>(mut self) -> Self {
        self.response()["content"][JSON]["schema"] = self.generator.subschema_for::<T>().into();
        self
    }

    /// The answer may instead be a record's value, of any content type.
    pub fn or_any_value(mut self) -> Self {
        self.response()["content"][JSON]["schema"] = json!({ "anyOf": [self.answer, {}] });
        self.with_type("*/*")
    }

    /// The answer has this header.
    pub fn with_header<T: JsonSchema>(mut self, name: &str, description: &str) -> Self {
        self.response()["headers"][name] =
            json!({ "description": description, "schema": self.generator.subschema_for::<T>() });
        self
    }

    /// The route has these errors, besides the usual ones.
    pub fn fails(mut self, statuses: &[impl ToString]) -> Self {
        for status in statuses {
            self.operation.object["responses"][status.to_string()] =
                json!({ "$ref": "#/components/responses/Problem" });
        }
        self
    }

    /// Errors have the handler's answer type too. That answer and the request's body become components of this name.
    pub fn always_gives(mut self, name: &'static str, description: &str) -> Self {
        self = self.gives(200, description);
        let (response, body) = (self.response().take(), self.operation.object["requestBody"].take());
        let response = self.operation.refer("responses", name, response);
        self.operation.object["responses"] = json!({ "200": response, "default": response });
        self.operation.object["requestBody"] = self.operation.refer("requestBodies", name, body);
        self
    }

    pub fn finish(self) -> Operation {
        self.operation
    }

    fn response(&mut self) -> &mut Value {
        &mut self.operation.object["responses"][&self.status]
    }
}
