//! Hands each request to its route's handler.

use std::pin::pin;
use std::rc::Rc;

use super::cron;
use super::wiring::Weir;
use crate::access::{Authority, Scope};
use crate::api::ROUTES;
use crate::api::admin::tool_purges;
use crate::api::public::shortcuts::{Offer, Shortcut};
use crate::api::public::{assets, reads};
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::params::PathValues;
use crate::api::shared::route::{Audience, Handler, Matched, Route};
use crate::api::shared::services::Services;
use crate::api::shared::{cors, route};
use crate::cache::Status;
use crate::http::{Body, Request, Response};
use crate::origins::{Notice, Subject};
use crate::pages::{error_page, wants_page};
use crate::stores::Task;
use crate::time::Millis;

/// How a request ended, which decides what is done after it.
#[derive(Clone, Copy, PartialEq)]
enum Handled {
    /// The cache answered, or had nothing to answer with.
    Cached,
    /// The caller was refused. It gets no `Server-Timing`, which would show whether a record exists.
    Refused,
    Otherwise,
}

impl Weir {
    /// A recent answer to this URL that may be repeated as it is.
    pub fn shortcut(&self, url: &str, now: Millis) -> Option<Rc<Shortcut>> {
        self.services.shortcuts.find(url, now)
    }

    pub async fn run_cron(&self) {
        let Services { backends, reporter, large, states, gate, .. } = &self.services;
        cron::run(backends, reporter, large, states, gate).await;
    }

    /// Answers a request. A memory hit awaits nothing, so its future is ready at the first poll.
    pub async fn handle(&self, request: Request) -> Response {
        let task = Rc::new(Task::default());
        self.services
            .backends
            .current
            .clone()
            .run(task.clone(), pin!(self.services.answer(request, &task)))
            .await
    }
}

impl Services {
    async fn answer(&self, request: Request, task: &Task) -> Response {
        let is_head = request.method == "HEAD";
        let mut repeatable = None;
        let (mut response, handled) = match route::find(ROUTES, &request, &self.backends.settings.api_prefix)
        {
            Some(matched) => {
                let (audience, cors) = (matched.audience, cors::Rules::of(&request, &matched));
                let opens_record = matched.route.is_some() && audience == Audience::Readers;
                let mut response = self
                    .dispatch(request, matched, &mut repeatable)
                    .await
                    .unwrap_or_else(|error| self.problem(error));
                cors.apply(&mut response);
                if audience.needs_token() {
                    response.headers.set("cache-control", "no-store");
                }
                let handled = match response.status {
                    401 | 403 | 429 => Handled::Refused,
                    _ if opens_record => Handled::Cached,
                    _ => Handled::Otherwise,
                };
                (response.with("x-content-type-options", "nosniff"), handled)
            }
            None => {
                self.page(request).await.unwrap_or_else(|error| (self.problem(error), Handled::Otherwise))
            }
        };
        if is_head {
            response.body = Body::Empty;
        }
        let now = self.backends.now();
        self.reporter.after_request(now);
        if handled == Handled::Cached {
            self.renew_ahead.after_read(now);
        }
        if let Some(offer) = repeatable {
            self.shortcuts.keep(offer, &response, now);
        }
        if let Some(waits) = task.waits.to_header().filter(|_| handled != Handled::Refused) {
            response.headers.append("server-timing", waits);
        }
        response
    }

    async fn dispatch(&self, request: Request, matched: Matched, repeatable: &mut Option<Offer>) -> Answer {
        let Some(Route { handler: Handler::Read(name), .. }) = matched.route else {
            // Boxed, so that the future of every read need not have room for the other routes.
            return Box::pin(self.call(request, matched)).await;
        };
        let read = name(&self.backends.settings, &request, &matched.values)?;
        reads::read(self, &request, &read, repeatable).await
    }

    /// Answers anything but a read of a record.
    async fn call(&self, request: Request, matched: Matched) -> Answer {
        let Some(&Route { handler, params, audience, on_error, .. }) = matched.route else {
            let allowed = matched.methods(|_| true);
            return match request.method.as_str() {
                "OPTIONS" => Ok(Response::empty(204).with("allow", allowed)),
                _ => Err(AppError::wrong_method(&allowed)),
            };
        };
        let (services, path) = (self, matched.values);
        let answer = match handler {
            Handler::Read(_) => Err(AppError::not_found("no such route")),
            Handler::Open(handle) => handle(Call { services, request, path, params, by: () }).await,
            Handler::WithToken(handle) => match self.access.authorise(&request, audience.scope()).await {
                Ok(by) => handle(Call { services, request, path, params, by }).await,
                Err(denied) => Err(denied.into()),
            },
        };
        match (answer, on_error) {
            (Err(error), Some(reword)) => Ok(reword(self.about_to_answer(error), self.backends.now())),
            (answer, _) => answer,
        }
    }

    /// Answers a path of the site's. The dashboard's host serves none, so that no script of the site's runs there.
    async fn page(&self, request: Request) -> Result<(Response, Handled), AppError> {
        if assets::is_dashboard_host(&request, &self.backends.settings) {
            if request.url.path() != "/" {
                return Err(AppError::not_found("no pages are served on DASHBOARD_HOST"));
            }
            let dashboard = format!("{}/dashboard", self.backends.settings.api_prefix);
            return Ok((Response::empty(302).with("location", dashboard), Handled::Otherwise));
        }
        if request.method == "PURGE"
            && let Some(by) = Box::pin(self.purger(&request)).await?
        {
            let call = Call { services: self, request, path: PathValues(Vec::new()), params: &[], by };
            let purged = Box::pin(tool_purges::by_method(call)).await?;
            return Ok((Response::json(200, &purged), Handled::Otherwise));
        }
        let (wants_page, pages) = (wants_page(&request.headers), &self.backends.settings.pages);
        let (mut response, outcome) = match self.pages.serve(request).await.map_err(AppError::from) {
            Ok(served) => served,
            Err(error) if wants_page && error.is_on_our_side() => {
                let detail = error.detail().to_owned();
                return Ok((
                    error_page::for_browser(self.problem(error), &detail, pages),
                    Handled::Otherwise,
                ));
            }
            Err(error) => return Err(error),
        };
        if wants_page && error_page::is_cloudflare_error(response.status) {
            response = error_page::for_browser(response, "Cloudflare could not reach the origin", pages);
        }
        self.backends.counters.label(&mut response.headers, outcome);
        Ok((response, if outcome.status == Status::Bypass { Handled::Otherwise } else { Handled::Cached }))
    }

    /// Who a `PURGE` is from. `None` leaves it to the site, which may have a cache of its own.
    async fn purger(&self, request: &Request) -> Result<Option<Authority>, AppError> {
        let (pages, sender) = (&self.backends.settings.pages, request.client_address());
        if self.access.has_token(request) {
            return Ok(Some(self.access.authorise(request, Some(Scope::Purge)).await?));
        }
        if sender.is_some_and(|sender| pages.purge_from.contains(sender)) {
            return Ok(Some(Authority::ListedAddress));
        }
        if pages.is_proxying() {
            let sender =
                sender.map_or_else(|| "an unknown address".to_owned(), |sender| sender.real.to_string());
            self.backends.warn("purge-passed-on", &format!("{}: from {sender}", request.host()));
            self.notices.raise(Subject::PurgeMethod, Notice::PassedOn);
        }
        Ok(None)
    }

    /// Adds what the isolate knows of the cause, and lets health know of a refusal.
    fn about_to_answer(&self, error: AppError) -> AppError {
        self.backends.signs.borrow_mut().refusals += u64::from(error.is_for_a_quota());
        error.with_cause(&self.backends)
    }

    fn problem(&self, error: AppError) -> Response {
        let outcome = error.outcome;
        let mut response = self.about_to_answer(error).into_response(self.backends.now());
        if let Some(outcome) = outcome {
            self.backends.counters.label(&mut response.headers, outcome);
        }
        response
    }
}
