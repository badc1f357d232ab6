//! The routes of layers, their releases and collections' schemas.

pub mod changes;
mod input;
pub mod lists;
pub mod previews;
pub mod revisions;
mod shapes;
