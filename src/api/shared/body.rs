//! How a handler declares its request's JSON body.

/// Declares a body's fields for the OpenAPI document and for `fields`, which refuses any other.
/// They have their names in JSON, and `name?` is optional. No value of the type is ever made:
/// handlers read each field through `Fields`, which is more lenient than serde and words its own errors.
macro_rules! request_body {
    // `$unused` matches nothing. A macro can repeat for the `?` only if the repetition has a variable.
    ($(#[$attribute:meta])* $name:ident {
        $($(#[$about:meta])* $field:ident $(? $(@$unused:tt)?)?: $type:ty),* $(,)?
    }) => {
        #[derive(schemars::JsonSchema)]
        #[schemars(deny_unknown_fields)]
        #[allow(dead_code, non_snake_case)]
        $(#[$attribute])*
        pub struct $name {
            $($(#[$about])* $($(#[$unused])? #[schemars(skip_serializing_if = "absent")])? $field: $type,)*
        }

        impl $crate::api::shared::input::RequestBody for $name {
            const FIELDS: &[&str] = &[$(stringify!($field)),*];
        }
    };
}
pub(crate) use request_body;
