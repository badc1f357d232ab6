//! The parameters that a route declares in its path, query and headers.

use schemars::JsonSchema;

/// Where in a request a parameter is given.
#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    Path,
    Query,
    Header,
}

/// One parameter of a route. What only the OpenAPI document needs is left out of the Worker.
#[derive(Clone, Copy)]
#[cfg_attr(target_arch = "wasm32", allow(dead_code))]
pub struct Param {
    pub name: &'static str,
    pub place: Place,
    pub is_required: bool,
    /// Whether the document lists it under `components`, and refers to it there.
    pub is_component: bool,
    /// For `limit`: the usual size of a page, and the largest.
    pub page_sizes: Option<(u64, u64)>,
    pub description: &'static str,
    #[cfg(not(target_arch = "wasm32"))]
    pub schema: fn(&mut schemars::SchemaGenerator) -> schemars::Schema,
}

#[cfg_attr(target_arch = "wasm32", allow(clippy::extra_unused_type_parameters))]
const fn param<T: JsonSchema>(place: Place, name: &'static str, description: &'static str) -> Param {
    Param {
        name,
        place,
        is_required: matches!(place, Place::Path),
        is_component: false,
        page_sizes: None,
        description,
        #[cfg(not(target_arch = "wasm32"))]
        schema: schemars::SchemaGenerator::subschema_for::<T>,
    }
}

pub const fn path<T: JsonSchema>(name: &'static str, description: &'static str) -> Param {
    param::<T>(Place::Path, name, description)
}

pub const fn query<T: JsonSchema>(name: &'static str, description: &'static str) -> Param {
    param::<T>(Place::Query, name, description)
}

pub const fn header(name: &'static str, description: &'static str) -> Param {
    param::<String>(Place::Header, name, description)
}

/// The `limit` of a list, which `Query::limit` reads.
pub const fn limit(usual: u64, largest: u64) -> Param {
    Param { page_sizes: Some((usual, largest)), ..query::<u64>("limit", "") }
}

impl Param {
    pub const fn required(self) -> Self {
        Self { is_required: true, ..self }
    }

    pub const fn component(self) -> Self {
        Self { is_component: true, ..self }
    }
}

/// What a request's path has in place of each `{name}`, decoded, in order.
pub struct PathValues(pub Vec<String>);

impl PathValues {
    pub fn get(&self, index: usize) -> &str {
        self.0.get(index).map_or("", String::as_str)
    }
}
