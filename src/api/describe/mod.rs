//! Writes the OpenAPI document and the TypeScript types from the table of routes. None of this is in the Worker.

mod openapi;
mod operation;
mod typescript;

pub use openapi::Description;
pub use operation::Operation;
pub use typescript::typescript;
