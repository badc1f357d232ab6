//! The Gate object's own logic and state.

pub mod budget;
pub mod calls;
pub mod popularity;
pub mod reserve;
pub mod stored_pages;
