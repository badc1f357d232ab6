//! Hands each request to its route's handler.

use std::pin::pin;
use std::rc::Rc;

use super::cron;
use super::wiring::Weir;
use crate::access::{Authority, Scope};
use crate::api::admin::{audit, backup, history, invalidate, keys, records, shops, tokens, tool_purges};
use crate::api::ops::{explain, selftest, stats, usage};
use crate::api::public::shortcuts::{Offer, Shortcut};
use crate::api::public::{assets, reads, webhooks};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::routes::{Audience, Matched, Route};
use crate::api::shared::{cors, naming, routes};
use crate::cache::Status;
use crate::http::{Body, Request, Response};
use crate::stores::Task;
use crate::time::Millis;

#[derive(Clone, Copy, PartialEq)]
enum Handled {
    /// The cache answered, or had nothing to answer with.
    Cached,
    /// The stores that it waited for would tell the caller whether a record exists.
    Refused,
    Otherwise,
}

impl Weir {
    pub fn shortcut(&self, url: &str, now: Millis) -> Option<Rc<Shortcut>> {
        self.shortcuts.find(url, now)
    }

    pub async fn run_cron(&self) {
        cron::run(&self.backends, &self.purges, &self.rows, &self.reporter, &self.large).await;
    }

    /// A memory hit awaits nothing, so its future is ready at the first poll.
    pub async fn handle(&self, request: Request) -> Response {
        let task = Rc::new(Task::default());
        self.backends.current.clone().run(task.clone(), pin!(self.answer(request, &task))).await
    }

    async fn answer(&self, request: Request, task: &Task) -> Response {
        let is_head = request.method == "HEAD";
        let mut repeatable = None;
        let (mut response, handled) = match routes::find(&request, &self.backends.settings.api_prefix) {
            Some(matched) => {
                let (audience, cors) = (matched.audience, cors::Rules::of(&request, &matched));
                let opens_record = matched.opens_record();
                let mut response = self
                    .dispatch(request, matched, &mut repeatable)
                    .await
                    .unwrap_or_else(|error| self.problem(error));
                cors.apply(&mut response);
                if audience == Audience::Admin {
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
        let Self { backends, admission, waterfall, .. } = self;
        let wanted = match matched.route {
            Some(Route::Config) => naming::by_query(&backends.settings, &request)?,
            Some(Route::ReadRecord) => naming::by_route(&backends.settings, &matched)?,
            Some(Route::CheckIp) => return reads::check_ip(backends, admission, &request).await,
            // Boxed, so that the future of every read need not have room for these.
            _ => return Box::pin(self.dispatch_rest(request, matched)).await,
        };
        reads::read(backends, admission, waterfall, &request, &wanted, repeatable).await
    }

    async fn dispatch_rest(&self, request: Request, matched: Matched) -> Answer {
        let backends = &self.backends;
        let Some(route) = matched.route else {
            return match request.method.as_str() {
                "OPTIONS" => Ok(Response::empty(204).with("allow", matched.allowed_methods())),
                _ => Err(AppError::wrong_method(&matched.allowed_methods())),
            };
        };
        match route {
            Route::Heartbeat => reads::heartbeat(backends, &self.admission, &self.heartbeats, request).await,
            Route::Health => self.health.check(backends, &self.notices).await,
            Route::ClientScript => Ok(assets::client_script(&request)),
            Route::OpenApi => Ok(assets::openapi(&backends.settings)),
            Route::Dashboard => assets::dashboard(&request, &backends.settings),
            Route::ShopifyWebhook => webhooks::shopify(backends, &self.ledger, &self.eraser, request).await,
            _ => {
                let answer = match self.access.authorise(&request, route.scope()).await {
                    Ok(by) => self.dispatch_admin(route, request, &matched, &by).await,
                    Err(denied) => Err(denied.into()),
                };
                match answer {
                    Err(error) if route == Route::PurgeZone => {
                        Ok(tool_purges::zone_error(error, backends.now()))
                    }
                    answer => answer,
                }
            }
        }
    }

    async fn dispatch_admin(
        &self,
        route: Route,
        request: Request,
        matched: &Matched,
        by: &Authority,
    ) -> Answer {
        let Self { backends, purges, ledger, key_admin, waterfall, writer, restorer, large, .. } = self;
        match route {
            Route::InvalidateConfig => invalidate::config(&self.invalidator, request, by).await,
            Route::Invalidate => invalidate::any(&self.invalidator, request, by).await,
            Route::PurgeZone => tool_purges::zone(&self.invalidator, request, by).await,
            Route::PurgeTags => tool_purges::tags(&self.invalidator, request, by).await,
            Route::PutRecord => records::put(backends, writer, large, request, matched, by).await,
            Route::DeleteRecord => records::delete(backends, writer, &request, matched, by).await,
            Route::PushRecords => records::push(backends, writer, request, matched, by).await,
            Route::ListRecords => records::list(backends, &request, matched, by).await,
            Route::History => history::read(backends, &request, matched, by).await,
            Route::Rollback => history::roll_back(backends, writer, request, matched, by).await,
            Route::ListShops => shops::list(backends, ledger, &request, by).await,
            Route::PatchShop => shops::patch(backends, request, matched, by).await,
            Route::DeleteShop => shops::delete(backends, &self.eraser, matched, by).await,
            Route::Stats => {
                stats::stats(backends, purges, ledger, &self.reporter, &self.gate, &request, by).await
            }
            Route::Explain => {
                explain::explain(backends, &self.pages, waterfall, &self.reach, &request, by).await
            }
            Route::Usage => usage::usage(backends, ledger, &request, by).await,
            Route::CreateKey => keys::create(backends, key_admin, request, by).await,
            Route::ListKeys => keys::list(key_admin, ledger, &request).await,
            Route::PatchKey => keys::patch(backends, key_admin, request, matched, by).await,
            Route::RevokeKey => keys::revoke(key_admin, matched, by).await,
            Route::ResetLimits => keys::reset_limits(key_admin, matched, by).await,
            Route::ResealKeys => keys::reseal(key_admin, &request, by).await,
            Route::CreateToken => tokens::create(backends, request, by).await,
            Route::ListTokens => tokens::list(backends, &request).await,
            Route::RevokeToken => tokens::revoke(backends, matched, by).await,
            Route::Audit => audit::list(backends, &request).await,
            Route::Selftest => {
                selftest::run(&self.origins, &self.gate, waterfall, &self.postgres, request).await
            }
            Route::StartBackup => backup::start(backends, purges, &self.reporter, by).await,
            Route::BackupRows => backup::rows(backends, ledger, &request, matched).await,
            Route::BackupValue => backup::value(large, &request).await,
            Route::StartRestore => backup::start_restore(backends, restorer, request, by).await,
            Route::AbandonRestore => backup::abandon_restore(restorer, by).await,
            Route::RestoreValue => backup::restore_value(restorer, request).await,
            Route::RestoreRows => backup::restore_rows(backends, restorer, key_admin, request, matched).await,
            Route::FinishRestore => backup::finish_restore(backends, restorer, request, by).await,
            _ => Err(AppError::not_found("no such route")),
        }
    }

    /// No page is proxied on the dashboard's host, so that no script of the site's ever runs there.
    async fn page(&self, request: Request) -> Result<(Response, Handled), AppError> {
        if assets::is_dashboard_host(&request, &self.backends.settings) {
            if request.url.path() != "/" {
                return Err(AppError::not_found("no pages are served on DASHBOARD_HOST"));
            }
            let dashboard = format!("{}/dashboard", self.backends.settings.api_prefix);
            return Ok((Response::empty(302).with("location", dashboard), Handled::Otherwise));
        }
        if request.method == "PURGE" && self.access.has_token(&request) {
            return Box::pin(self.purge(request)).await.map(|response| (response, Handled::Otherwise));
        }
        let (mut response, outcome) = self.pages.serve(request).await?;
        self.backends.counters.label(&mut response.headers, outcome);
        Ok((response, if outcome.status == Status::Bypass { Handled::Otherwise } else { Handled::Cached }))
    }

    async fn purge(&self, request: Request) -> Answer {
        let by = self.access.authorise(&request, Some(Scope::Purge)).await?;
        tool_purges::by_method(&self.invalidator, request, &by).await
    }

    fn problem(&self, error: AppError) -> Response {
        let outcome = error.outcome;
        let mut response = error.into_response(self.backends.now());
        if let Some(outcome) = outcome {
            self.backends.counters.label(&mut response.headers, outcome);
        }
        response
    }
}
