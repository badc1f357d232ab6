//! Sends each push or delete to D1, and before that to Postgres if its collection has SQL for it.

use std::rc::Rc;

use super::batch::{Batch, Change};
use super::commit::Committer;
use super::plan::{Applied, Conditions, Effect, Push, PushError, Survey, plan};
use super::push::D1Writer;
use super::reach::Reach;
use super::read_back::{Committed, ReadBack};
use super::survey::survey;
use crate::access::Authority;
use crate::access::audit::Action;
use crate::cache::Backends;
use crate::failure::Invalid;
use crate::names::Shop;
use crate::purge::{Mode, Purges};
use crate::records::large::LargeValues;
use crate::records::name::Name;
use crate::records::postgres::Client;
use crate::settings::{Collection, Queries};
use crate::text::quoted;
use crate::time::{Millis, SECOND};
use crate::usage::PushAllowance;

/// A tombstone, and its indexes.
const ROWS_OF_A_CLAIM: u64 = 3;
/// More than the two far trips that it takes.
const FROM_CLAIM_TO_COMMIT: Millis = SECOND;

pub struct Writer {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    allowance: Rc<PushAllowance>,
    reach: Rc<Reach>,
    d1: Rc<D1Writer>,
    committer: Committer,
    read_back: ReadBack,
}

impl Writer {
    pub fn new(
        backends: Rc<Backends>,
        purges: Rc<Purges>,
        allowance: Rc<PushAllowance>,
        large: Rc<LargeValues>,
        reach: Rc<Reach>,
        client: Rc<Client>,
    ) -> Self {
        let d1 =
            Rc::new(D1Writer::new(backends.clone(), purges.clone(), allowance.clone(), large, reach.clone()));
        Self {
            committer: Committer::new(backends.clone(), purges.clone(), reach.clone(), client.clone()),
            read_back: ReadBack::new(backends.clone(), purges.clone(), allowance.clone(), client, d1.clone()),
            backends,
            purges,
            allowance,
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
        let changes = news.iter().map(|(_, push)| change_of(push)).collect::<Result<_, _>>()?;
        let batch = Batch { collection, queries, sql, changes, by };
        // It is Postgres's rows that the conditions are about.
        let bare = |(_, push): &(_, &Push)| Push {
            record: push.record.clone(),
            conditions: Conditions::default(),
            purged: None,
        };
        let mut applied = Vec::from_iter(pushes.iter().map(|_| Applied::from(Effect::Skipped)));
        if !news.is_empty() {
            let done = self.upsert(&batch, &Vec::from_iter(news.iter().map(bare)), action).await?;
            for ((place, _), done) in news.iter().zip(done) {
                if let Some(applied) = applied.get_mut(*place) {
                    *applied = done;
                }
            }
        }
        Ok(applied)
    }

    async fn upsert(
        &self,
        batch: &Batch<'_>,
        pushes: &[Push],
        action: Action,
    ) -> Result<Vec<Applied>, PushError> {
        let Batch { collection, by, .. } = *batch;
        // Whatever D1 would refuse is refused before Postgres is changed, a lack of row writes too.
        let (survey, _) = self.d1.admit(collection, pushes, by, true).await?;
        let booked =
            self.d1.transaction(collection, &plan(collection, pushes, &survey)?, &survey, by, action).rows;
        let claims = pushes.iter().filter(|push| push.record.version.is_some()).count() as u64;
        let writing = async {
            let upserted = self.committer.upsert(batch, &survey).await;
            let upserted = &self.settled(upserted, batch, &survey, Mode::Expire).await?;
            self.read_back
                .record(&Committed { batch, pushes, upserted, before: &survey, action, booked })
                .await
        };
        self.allowance.spend(booked + claims * ROWS_OF_A_CLAIM, async { Ok(writing.await) }).await??
    }

    /// Says whether there was such a record.
    pub async fn delete(
        &self,
        collection: &Rc<Collection>,
        id: &Name,
        conditions: &Conditions,
        by: &Authority,
    ) -> Result<bool, PushError> {
        let Some(queries @ Queries { delete: Some(sql), .. }) = &collection.queries else {
            return self.d1.delete(collection, id, conditions, by).await;
        };
        let own_shop = collection.is_config().then(|| Shop::stored(id.as_str()));
        if let Some(shop) = &own_shop {
            by.check_reach(Some(shop), id.as_str())?;
        }
        let survey = survey(&self.purges, &collection.name, &[id.as_str()], &[]).await?;
        self.reach.guard(collection, &[id.as_str()], by).await?;
        let shop = own_shop.as_ref().or_else(|| survey.rows.get(id.as_str())?.record.shop.as_ref());
        let changes = vec![Change { id: id.as_str(), value: None, shop, conditions }];
        let batch = Batch { collection, queries, sql, changes, by };

        let mut deleted = self.committer.delete(&batch, &survey).await;
        // With no row there was no lock, so a push of a lower version may be about to commit.
        if matches!(deleted, Ok(false))
            && conditions.version > survey.deleted_versions.get(id.as_str()).copied()
        {
            self.backends.ports.runtime.sleep(FROM_CLAIM_TO_COMMIT).await;
            deleted = self.committer.delete(&batch, &survey).await;
        }
        let had_row = self.settled(deleted, &batch, &survey, Mode::Hard).await?;
        let was_there = had_row || !survey.rows.is_empty();
        // Otherwise nothing says whose the name is, so a limited token may not purge it.
        if was_there || !batch.is_limited() {
            self.read_back.forget(&batch, &survey, had_row).await?;
        }
        Ok(was_there)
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
    Ok(Change { id: &record.id, value: Some(value), shop: record.shop.as_ref(), conditions })
}
