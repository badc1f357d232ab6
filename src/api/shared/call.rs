//! The one argument of every handler.

use bytes::Bytes;

use super::error::AppError;
use super::input::{ADMIN_BODY_BYTES, Query, text_body};
use super::params::{Param, PathValues};
use super::services::Services;
use crate::access::Authority;
use crate::failure::Invalid;
use crate::http::Request;
use crate::settings::Settings;
use crate::stores::Backends;

/// A request that has been matched to its route.
pub struct Call<'a, By = Authority> {
    pub services: &'a Services,
    pub request: Request,
    pub path: PathValues,
    /// The parameters that the route declares.
    pub params: &'static [Param],
    /// Whose token the request has. The route's scope has been checked.
    pub by: By,
}

/// A call to a route that needs no token.
pub type OpenCall<'a> = Call<'a, ()>;

impl<'a, By> Call<'a, By> {
    pub fn backends(&self) -> &'a Backends {
        &self.services.backends
    }

    pub fn settings(&self) -> &'a Settings {
        &self.services.backends.settings
    }

    /// The query, which may have only the route's parameters.
    pub fn query(&self) -> Result<Query, Invalid> {
        Query::of(&self.request, self.params)
    }

    /// The body as UTF-8, within the usual limit.
    pub async fn body(&mut self) -> Result<Bytes, AppError> {
        self.body_up_to(ADMIN_BODY_BYTES).await
    }

    pub async fn body_up_to(&mut self, limit: usize) -> Result<Bytes, AppError> {
        text_body(self.backends(), &mut self.request, limit).await
    }
}
