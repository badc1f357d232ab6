//! The routes that need no token: what storefronts and Shopify call.

pub mod admission;
pub mod assets;
pub mod heartbeat;
pub mod reads;
pub mod shortcuts;
pub mod webhooks;
