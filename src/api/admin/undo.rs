//! The route that lists what `weir undo` would roll back.

use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::parse_moment;
use crate::api::shared::naming;
use crate::failure::Invalid;
use crate::records::undo::{self, Changed, Wave};

#[derive(Serialize, JsonSchema)]
pub struct ChangePage {
    records: Vec<Changed>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

pub async fn list(call: Call<'_>) -> Answer<ChangePage> {
    call.by.check_unlimited("this lists every shop's changes")?;
    let (collection, query) = (naming::collection(call.settings(), call.path.get(0))?, call.query()?);
    if !call.settings().keeps_history() {
        return Err(Invalid::new("HISTORY_REVISIONS is 0, so it is not known what was changed").into());
    }
    let since = query.optional("since", parse_moment)?.ok_or_else(|| Invalid::new("since: required"))?;
    let wave = Wave { since, by: query.text("by").map(str::trim) };
    let (records, next) = undo::page(call.backends(), collection, wave, query.after()).await?;
    Ok(ChangePage { records, next })
}
