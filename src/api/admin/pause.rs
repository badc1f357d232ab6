//! The route that turns page caching off and on.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::audit::{self, Action, Entry};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::shapes::True;
use crate::purge::log;
use crate::quota::Use;
use crate::text;

request_body! {
    PauseOrder {
        /// While true, every page is a `BYPASS`. Records are served as ever.
        paused: bool,
    }
}

/// A pause, or its end, that is recorded.
#[derive(Serialize, JsonSchema)]
pub struct Paused {
    success: True,
    paused: bool,
}

pub async fn set(mut call: Call<'_>) -> Answer<Paused> {
    call.by.check_unlimited("a pause is of every host's pages")?;
    let body = call.body().await?;
    let paused = fields::<PauseOrder>(&body)?.required("paused", text::boolean)?;
    let (backends, action) = (call.backends(), if paused { Action::PausePages } else { Action::ResumePages });
    let entry = Entry::new(action, &call.by, backends.now()).about("pages", None);
    let cost = Use::Override.rows(1 + audit::ROWS_OF_AN_ENTRY);
    let committed = audit::commit(backends, cost, vec![log::pause_pages(paused)], entry).await;
    committed.map_err(|fault| AppError::from(fault).unavailable())?;
    Ok(Paused { success: True, paused })
}
