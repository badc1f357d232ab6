//! Sends each push or delete to D1, and before that to Postgres if its collection has SQL for it.

use std::rc::Rc;

use super::d1::cost;
use super::d1::cost::ROWS_OF_A_CLAIM;
use super::d1::plan::{Applied, Effect, Survey, plan};
use super::d1::push::D1Writer;
use super::d1::survey::{Depth, survey, survey_of};
use super::error::PushError;
use super::postgres::batch::{Batch, Change};
use super::postgres::commit::Committer;
use super::postgres::read_back::{Committed, ReadBack};
use super::reach::Reach;
use super::request::{Conditions, Push};
use super::unsaid_labels;
use super::unsaid_labels::Said;
use crate::access::Authority;
use crate::access::audit::Action;
use crate::failure::Invalid;
use crate::names::Shop;
use crate::purge::Mode;
use crate::quota::{Cost, Use};
use crate::records::name::Name;
use crate::records::source::postgres::{Client, Found};
use crate::records::table::history::ROWS_OF_A_REVISION;
use crate::records::value::large::LargeValues;
use crate::settings::{Collection, Queries};
use crate::stores::Backends;
use crate::text::quoted;
use crate::time::{Millis, SECOND};

/// More than the two far trips that it takes.
const FROM_CLAIM_TO_COMMIT: Millis = SECOND;

pub struct Writer {
    backends: Rc<Backends>,
    reach: Rc<Reach>,
    d1: Rc<D1Writer>,
    committer: Committer,
    read_back: ReadBack,
}

pub struct Deleted {
    /// Whether there was such a record.
    pub was_there: bool,
    pub warning: Option<String>,
}

impl Writer {
    pub fn new(backends: Rc<Backends>, large: Rc<LargeValues>, reach: Rc<Reach>, client: Rc<Client>) -> Self {
        let d1 = Rc::new(D1Writer::new(backends.clone(), large, reach.clone()));
        Self {
            committer: Committer::new(backends.clone(), reach.clone(), client.clone()),
            read_back: ReadBack::new(backends.clone(), client, d1.clone()),
            backends,
            reach,
            d1,
        }
    }

    /// All or nothing. Gives what happened to each record, in order.
    pub async fn push(
        &self,
        collection: &Rc<Collection>,
        pushes: &[Push],
        by: &Authority,
        action: Action,
    ) -> Result<Vec<Applied>, PushError> {
        let Some(queries @ Queries { upsert: Some(sql), .. }) = &collection.queries else {
            return self.d1.push(collection, pushes, by, action).await;
        };
        // An exported copy, or a value that was purged, is no news to Postgres.
        let mut news = Vec::from_iter(
            pushes.iter().enumerate().filter(|(_, push)| push.record.pushed && push.purged.is_none()),
        );
        // Batches that lock their rows in one order cannot deadlock.
        news.sort_by_key(|(_, push)| &push.record.id);
        let (places, news): (Vec<usize>, Vec<Push>) =
            news.into_iter().map(|(place, push)| (place, push.clone())).unzip();
        let mut applied = Vec::from_iter(pushes.iter().map(|_| Applied::from(Effect::Skipped)));
        if !news.is_empty() {
            let survey = survey_of(&self.backends, &collection.name, &news).await?;
            let settled = unsaid_labels::settle(collection, &news, &survey, &Said::Nothing);
            let changes = settled.iter().map(change_of).collect::<Result<_, _>>()?;
            let batch = Batch { collection, queries, sql, changes, by, action };
            for (place, done) in places.into_iter().zip(self.upsert(&batch, &news, &settled, &survey).await?)
            {
                if let Some(applied) = applied.get_mut(place) {
                    *applied = done;
                }
            }
        }
        Ok(applied)
    }

    /// `settled` are the pushes with the labels that they have by `survey`.
    async fn upsert(
        &self,
        batch: &Batch<'_>,
        pushes: &[Push],
        settled: &[Push],
        survey: &Survey,
    ) -> Result<Vec<Applied>, PushError> {
        let Batch { collection, by, action, .. } = *batch;
        // Whatever D1 would refuse is refused before Postgres is changed, a lack of row writes too.
        self.d1.admit(collection, settled, survey, by, true).await?;
        // It is Postgres's rows that the conditions are about.
        let bare = Vec::from_iter(
            settled.iter().map(|push| Push { conditions: Conditions::default(), ..push.clone() }),
        );
        let cost =
            self.d1.transaction(collection, &plan(collection, &bare, survey)?, survey, by, action).cost;
        let rows_before_commit = |Push { record, .. }: &Push| {
            let held = survey.rows.get(&record.id);
            let has_version = record.version.or(held.and_then(|held| held.record.version)).is_some();
            let may_keep_row =
                self.backends.settings.keeps_history() && !held.is_some_and(|held| held.has_pushed_value);
            u64::from(has_version) * ROWS_OF_A_CLAIM + u64::from(may_keep_row) * ROWS_OF_A_REVISION
        };
        if action != Action::Rollback {
            self.backends.check_room(Use::PostgresChange)?;
        }
        let rows = cost.rows + pushes.iter().map(rows_before_commit).sum::<u64>();
        let room = self.backends.allow(Cost { rows, ..cost }).await?;
        let applied = async {
            let upserted = self.committer.upsert(batch, survey).await;
            let upserted = &self.settled(upserted, batch, survey, Mode::Expire).await?;
            self.read_back.record(&Committed { batch, pushes, upserted, before: survey }).await
        }
        .await;
        room.release();
        applied
    }

    pub async fn delete(
        &self,
        collection: &Rc<Collection>,
        id: &Name,
        conditions: &Conditions,
        by: &Authority,
    ) -> Result<Deleted, PushError> {
        let Some(queries @ Queries { delete: Some(sql), .. }) = &collection.queries else {
            let was_there = self.d1.delete(collection, id, conditions, by).await?;
            return Ok(Deleted { was_there, warning: None });
        };
        let own_shop = collection.is_config().then(|| Shop::stored(id.as_str()));
        if let Some(shop) = &own_shop {
            by.check_reach(Some(shop), id.as_str())?;
        }
        let survey = survey(&self.backends, &collection.name, &[id.as_str()], &[], Depth::Rows).await?;
        self.reach.guard(collection, &[id.as_str()], by).await?;
        let shop = own_shop.as_ref().or_else(|| survey.rows.get(id.as_str())?.record.shop.as_ref());
        let changes = vec![Change { id: id.as_str(), value: None, shop, pushed: None, conditions }];
        let batch = Batch { collection, queries, sql, changes, by, action: Action::Delete };

        let cost = cost::of_delete(collection, survey.rows.get(id.as_str()));
        // The rows are few, so it is enough that they are there now.
        self.backends.allow(cost).await?.release();
        let mut deleted = self.committer.delete(&batch, &survey).await;
        // With no row there was no lock, so a push of a lower version may be about to commit.
        if matches!(deleted, Ok(Found::NoRow))
            && conditions.version > survey.deleted_versions.get(id.as_str()).copied()
        {
            self.backends.ports.runtime.sleep(FROM_CLAIM_TO_COMMIT).await;
            deleted = self.committer.delete(&batch, &survey).await;
        }
        let row = self.settled(deleted, &batch, &survey, Mode::Hard).await?;
        let was_there = !matches!(row, Found::NoRow) || !survey.rows.is_empty();
        // Otherwise nothing says whose the name is, so a limited token may not purge it.
        if was_there || !batch.is_limited() {
            self.read_back.forget(&batch, &survey, &row).await?;
        }
        Ok(Deleted { was_there, warning: self.read_back.not_kept(&row) })
    }

    /// A failure may show that the copies are behind Postgres, or leave it open. They are then purged with `mode`.
    async fn settled<T>(
        &self,
        committed: Result<T, PushError>,
        batch: &Batch<'_>,
        survey: &Survey,
        mode: Mode,
    ) -> Result<T, PushError> {
        let holds_in_d1 = |Change { id, conditions, .. }: &Change| {
            conditions.check_content(id, survey.rows.get(*id).map(|row| &*row.record.value.etag)).is_ok()
        };
        let mode = match &committed {
            Err(PushError::InDoubt(_)) => mode,
            Err(PushError::PreconditionFailed(_)) if batch.changes.iter().all(holds_in_d1) => Mode::Expire,
            _ => return committed,
        };
        drop(self.read_back.retire(batch, mode, None).await);
        committed
    }
}

fn change_of(Push { record, conditions, .. }: &Push) -> Result<Change<'_>, Invalid> {
    let value = std::str::from_utf8(&record.value.body).ok().filter(|text| !text.contains('\0'));
    let value = value.ok_or_else(|| {
        Invalid(format!(
            "value: {} goes to Postgres, which takes UTF-8 text without zero bytes",
            quoted(&record.id)
        ))
    })?;
    Ok(Change {
        id: &record.id,
        value: Some(value),
        shop: record.shop.as_ref(),
        pushed: Some(record),
        conditions,
    })
}
