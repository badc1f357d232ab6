//! Keeps a token that is limited to shops away from the records and names of every other.

use std::rc::Rc;

use futures_util::future::join_all;

use super::error::PushError;
use super::unsaid_labels::Said;
use crate::access::{Authority, Denied};
use crate::names::Shop;
use crate::records::name::Name;
use crate::records::read::{Wanted, Waterfall};
use crate::records::source::Answer;
use crate::records::table::{guard, select};
use crate::settings::Collection;
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Restoring};

/// Each is one of the invocation's 50 subrequests.
const MOST_ASKED: usize = 20;

pub(super) const WHOSE_IS_UNKNOWN: &str =
    "a name that is not back yet may be another shop's than the token's";

pub struct Reach {
    backends: Rc<Backends>,
    waterfall: Rc<Waterfall>,
}

impl Reach {
    pub fn new(backends: Rc<Backends>, waterfall: Rc<Waterfall>) -> Self {
        Self { backends, waterfall }
    }

    /// Each name must lead to a record of one of the token's shops, or be such a shop with no config yet.
    pub async fn check_owned(&self, wanted: &[Wanted], by: &Authority) -> Result<(), PushError> {
        self.check_holders(wanted, false, by).await
    }

    /// The same for a purge, which goes by a name's lower case and so reaches every spelling of it.
    pub async fn check_purgeable(&self, wanted: &[Wanted], by: &Authority) -> Result<(), PushError> {
        self.check_holders(wanted, true, by).await
    }

    async fn check_holders(
        &self,
        wanted: &[Wanted],
        in_any_case: bool,
        by: &Authority,
    ) -> Result<(), PushError> {
        if by.shops().is_none() || wanted.is_empty() {
            return Ok(());
        }
        let names = wanted.iter().map(|Wanted { collection, name, .. }| {
            [collection.name.clone(), name.as_str().to_owned(), name.as_str().to_lowercase()]
        });
        let results = self
            .backends
            .db()
            .read_patiently(vec![select::holders(&Vec::from_iter(names), in_any_case)])
            .await?;
        let mut owners = vec![Vec::new(); wanted.len()];
        for row in Rows::of(&results, 0) {
            if let Some(owners) = row.number("place").and_then(|place| owners.get_mut(place as usize)) {
                owners.push(row.text("shop").map(Shop::stored));
            }
        }
        for (wanted, mut owners) in wanted.iter().zip(owners) {
            if owners.is_empty() {
                owners.push(wanted.likely_shop());
            }
            for owner in owners {
                by.check_reach(owner.as_ref(), wanted.name.as_str())?;
            }
        }
        Ok(())
    }

    /// None of the names may be another shop's. Gives the statement that holds a transaction to that.
    pub(super) async fn guard(
        &self,
        collection: &Collection,
        names: &[&str],
        by: &Authority,
    ) -> Result<Option<Statement>, PushError> {
        let Some(shops) = by.shops() else { return Ok(None) };
        // Aliases and purges go by a name's lower case.
        let names = Vec::from_iter(names.iter().flat_map(|name| [(*name).to_owned(), name.to_lowercase()]));
        let results = self
            .backends
            .db()
            .read_patiently(vec![guard::foreign_name(&collection.name, &names, shops)])
            .await?;
        match Rows::of(&results, 0).first() {
            Some(row) => Err(Denied::outside_shops(row.text("name").unwrap_or_default()).into()),
            None => Ok(Some(guard::expect_no_foreign_name(&collection.name, &names, shops))),
        }
    }

    pub(super) async fn labels_at_source(&self, collection: &Rc<Collection>, id: &str) -> Said {
        let wanted = Wanted::new(&self.backends.settings, collection, Name::stored(id));
        match self.waterfall.probe(&wanted).await.map(|reply| reply.answer) {
            Ok(Answer::Record(record) | Answer::Passing(record, _)) => Said::Labels(record.labels()),
            Ok(Answer::Gone(_)) => Said::Gone,
            Ok(Answer::NotModified) | Err(_) => Said::Nothing,
        }
    }

    /// A name that D1 does not know may still be another shop's, whose record has not been fetched or restored yet.
    pub(super) async fn check_new_names(
        &self,
        collection: &Rc<Collection>,
        names: &[&str],
        restoring: Restoring,
        by: &Authority,
    ) -> Result<(), PushError> {
        let is_own = |name: &str| {
            by.shops().is_none() || (collection.is_config() && by.reaches(Some(&Shop::stored(name))))
        };
        let doubtful = Vec::from_iter(names.iter().copied().filter(|name| !is_own(name)));
        if let Some(shop) =
            doubtful.iter().find(|name| collection.is_config() && name.ends_with(".myshopify.com"))
        {
            return Err(Denied::outside_shops(shop).into());
        }
        if restoring == Restoring::Essentials && !doubtful.is_empty() {
            return Err(Denied::Restoring(WHOSE_IS_UNKNOWN).into());
        }
        let ids = doubtful
            .iter()
            .filter(|_| collection.has_source())
            .filter_map(|name| Name::id(collection, name).ok());
        let asked = Vec::from_iter(ids.map(|id| Wanted::new(&self.backends.settings, collection, id)));
        if asked.len() > MOST_ASKED {
            let why =
                format!("may bring only {MOST_ASKED} new names at a time to a collection with an origin");
            return Err(Denied::OutsideShops(why).into());
        }
        let replies = join_all(asked.iter().map(|wanted| self.waterfall.probe(wanted))).await;
        for (wanted, reply) in asked.iter().zip(replies) {
            if let Answer::Record(record) | Answer::Passing(record, _) = reply?.answer {
                by.check_reach(record.shop.as_ref(), wanted.name.as_str())?;
            }
        }
        Ok(())
    }
}
