//! One visitor's request: whether it may share a page, which page it names, and the response that it gets.

pub mod address;
pub mod answer;
pub mod cookies;
pub mod language;
pub mod navigation_data;
pub mod redirect_targets;
pub mod redirects;
pub mod request;
