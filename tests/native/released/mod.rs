//! What a program written against a release relies on. Nothing here is ever taken out.

mod api;
mod mid_deploy;
mod settings;
