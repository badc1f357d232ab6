//! Who changed what. An entry is written in its change's own transaction, and holds names alone.

use super::tokens::token::{Authority, GUARD, SHOPIFY};
use crate::failure::{Fault, Invalid};
use crate::layers::Step;
use crate::names::Shop;
use crate::purge::Mode;
use crate::quota::Cost;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Synced};
use crate::text::{clip, one_of};
use crate::time::Millis;

/// Of each kind, so that a busy token's purges cannot push out the entry that tells who made it.
const MOST_ENTRIES: u64 = 2000;
/// The rows of a change to one key, token or shop: its own with their indexes, its purge and its entry.
pub const ROWS_OF_A_CHANGE: u64 = 12;
/// An entry, and the one that it pushes out.
pub const ROWS_OF_AN_ENTRY: u64 = 2;
const MOST_SUBJECTS: usize = 10;
const LONGEST_SUBJECT: usize = 300;

#[derive(Clone, Copy)]
pub enum Kind {
    Purge,
    Record,
    /// Shops, keys, tokens, backups, layers, schemas and the pause.
    Admin,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Purge, Self::Record, Self::Admin];

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        one_of(word, &Self::ALL.map(|kind| (kind.name(), kind)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Purge => "purge",
            Self::Record => "record",
            Self::Admin => "admin",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Purge(Mode),
    PausePages,
    ResumePages,
    Push,
    Delete,
    Rollback,
    EditShop,
    DeleteShop,
    UninstallShop,
    RedactShop,
    CreateKey,
    EditKey,
    RevokeKey,
    ResetKey,
    ResealKeys,
    CreateToken,
    RevokeToken,
    Backup,
    StartRestore,
    FinishRestore,
    AbandonRestore,
    Layer(Step),
    Schema(Step),
}

impl Action {
    fn describe(self) -> (Kind, String) {
        let (kind, name) = match self {
            Self::Layer(step) => return (Kind::Admin, ["layer.", step.name()].concat()),
            Self::Schema(step) => return (Kind::Admin, ["schema.", step.name()].concat()),
            Self::Purge(Mode::Soft) => (Kind::Purge, "purge.soft"),
            Self::Purge(Mode::Expire) => (Kind::Purge, "purge.expire"),
            Self::Purge(Mode::Hard) => (Kind::Purge, "purge.hard"),
            Self::PausePages => (Kind::Admin, "pages.pause"),
            Self::ResumePages => (Kind::Admin, "pages.resume"),
            Self::Push => (Kind::Record, "record.push"),
            Self::Delete => (Kind::Record, "record.delete"),
            Self::Rollback => (Kind::Record, "record.rollback"),
            Self::EditShop => (Kind::Admin, "shop.edit"),
            Self::DeleteShop => (Kind::Admin, "shop.delete"),
            Self::UninstallShop => (Kind::Admin, "shop.uninstall"),
            Self::RedactShop => (Kind::Admin, "shop.redact"),
            Self::CreateKey => (Kind::Admin, "key.create"),
            Self::EditKey => (Kind::Admin, "key.edit"),
            Self::RevokeKey => (Kind::Admin, "key.revoke"),
            Self::ResetKey => (Kind::Admin, "key.reset"),
            Self::ResealKeys => (Kind::Admin, "key.reencrypt"),
            Self::CreateToken => (Kind::Admin, "token.create"),
            Self::RevokeToken => (Kind::Admin, "token.revoke"),
            Self::Backup => (Kind::Admin, "backup.start"),
            Self::StartRestore => (Kind::Admin, "restore.start"),
            Self::FinishRestore => (Kind::Admin, "restore.finish"),
            Self::AbandonRestore => (Kind::Admin, "restore.abandon"),
        };
        (kind, name.to_owned())
    }
}

#[derive(Clone)]
pub struct Entry {
    action: Action,
    at: Millis,
    author: String,
    token: Option<String>,
    count: u64,
    /// The first few of the `count`, and for each the shop that it belongs to.
    subjects: Vec<String>,
    shops: Vec<Option<Shop>>,
}

impl Entry {
    pub fn new(action: Action, by: &Authority, at: Millis) -> Self {
        let (author, token) = (by.name().to_owned(), by.token().map(|token| token.id.clone()));
        Self { action, at, author, token, count: 0, subjects: Vec::new(), shops: Vec::new() }
    }

    pub fn of_shopify(action: Action, at: Millis) -> Self {
        Self { author: SHOPIFY.to_owned(), ..Self::new(action, &Authority::Admin, at) }
    }

    pub fn of_guard(action: Action, at: Millis) -> Self {
        Self { author: GUARD.to_owned(), ..Self::new(action, &Authority::Admin, at) }
    }

    pub fn author(&self) -> &str {
        &self.author
    }

    pub fn add(&mut self, subject: &str, shop: Option<&Shop>) {
        self.count += 1;
        if self.subjects.len() < MOST_SUBJECTS {
            self.subjects.push(clip(subject, LONGEST_SUBJECT).to_owned());
            self.shops.push(shop.cloned());
        }
    }

    pub fn about(mut self, subject: &str, shop: Option<&Shop>) -> Self {
        self.add(subject, shop);
        self
    }

    /// For a purge that covers more than its subjects. What it was widened to may name a shop, and is left out.
    pub fn widened(mut self, is_widened: bool) -> Self {
        if is_widened {
            self.subjects.insert(0, "(widened)".to_owned());
            self.shops.insert(0, None);
            self.subjects.truncate(MOST_SUBJECTS);
            self.shops.truncate(MOST_SUBJECTS);
        }
        self
    }

    fn statements(&self) -> [Statement; 2] {
        let (kind, action) = self.action.describe();
        let insert = "INSERT INTO audit (kind, serial, place, at, author, token, action, count, subjects, shops) VALUES (?1,
            (SELECT coalesce(max((SELECT max(serial) FROM audit WHERE kind = value)), 0) + 1 FROM json_each(?2)),
            coalesce((SELECT place FROM audit WHERE kind = ?1 ORDER BY serial DESC LIMIT 1), 0) + 1, ?3, ?4, ?5, ?6, ?7, ?8, ?9)";
        let insert =
            Statement::new(insert).bind(kind.name()).bind_json(&Kind::ALL.map(Kind::name)).bind(self.at);
        let insert = insert.bind(&*self.author).bind(self.token.as_deref()).bind(action).bind(self.count);
        let trim =
            "DELETE FROM audit WHERE kind = ?1 AND serial = (SELECT min(serial) FROM audit WHERE kind = ?1)
            AND place <= (SELECT place FROM audit WHERE kind = ?1 ORDER BY serial DESC LIMIT 1) - ?2";
        [
            insert.bind_json(&self.subjects).bind_json(&self.shops),
            Statement::new(trim).bind(kind.name()).bind(MOST_ENTRIES),
        ]
    }
}

/// Commits a change with its entry, unless that is about nothing. The results are the change's own.
pub async fn commit(
    backends: &Backends,
    cost: Cost<'_>,
    statements: Vec<Statement>,
    entry: Entry,
) -> Result<Synced, Fault> {
    if entry.count == 0 {
        return backends.db().write(cost, statements).await;
    }
    match backends.db().write(cost, statements.iter().cloned().chain(entry.statements()).collect()).await {
        // Purges and revocations must go on if the code is deployed before its migration.
        Err(Fault::Unmigrated(_)) => backends.db().write(cost, statements).await,
        Err(fault) => Err(fault),
        Ok(mut synced) => {
            synced.results.truncate(statements.len());
            Ok(synced)
        }
    }
}

/// Takes the subjects that tell of a shop out of their entries. Those from `before` on stay if the shop does.
/// It reads the whole log, which is bounded.
pub fn forget_shop(shop: &Shop, before: Millis) -> Statement {
    // An entry that lists fewer shops than subjects does not say which is whose.
    let is_paired = "json_array_length(audit.shops) = json_array_length(audit.subjects)";
    let owner = format!(
        "iif({is_paired}, audit.shops ->> subject.key, iif(instr(audit.shops, json_quote(?1)), ?1, NULL))"
    );
    let last_word = "(SELECT shop FROM shops AS known WHERE known.shop != ?1 AND known.shop =
        substr(lower(subject.value), length(rtrim(lower(subject.value), 'abcdefghijklmnopqrstuvwxyz0123456789._-')) + 1))";
    // The name must stand whole. In what is no shop's, such as the tag `of-NAME`, a dash or dot may be next to it.
    let gap = format!("iif(coalesce({owner}, {last_word}) IS NULL, '[^a-z0-9]', '[^a-z0-9._-]')");
    let stays = format!(
        "{owner} IS NOT ?1 AND ' ' || replace(lower(subject.value), ?1, char(1)) || ' ' NOT GLOB '*' || {gap} || char(1) || {gap} || '*'"
    );
    let sql = format!(
        "UPDATE audit SET (subjects, shops) = (
           SELECT json_group_array(subject.value), iif({is_paired}, json_group_array({owner}),
             iif(instr(audit.shops, json_quote(?1)), '[]', audit.shops))
           FROM json_each(audit.subjects) AS subject WHERE {stays})
         WHERE kind IN (SELECT value FROM json_each(?3)) AND (instr(audit.shops, json_quote(?1)) OR instr(lower(subjects), ?1))
           AND (at < ?2 OR NOT EXISTS (SELECT 1 FROM shops AS known WHERE known.shop = ?1))"
    );
    Statement::new(sql).bind(shop.as_str()).bind(before).bind_json(&Kind::ALL.map(Kind::name))
}

pub struct Logged {
    pub serial: u64,
    pub at: Millis,
    pub author: String,
    pub token: Option<String>,
    pub action: String,
    pub count: u64,
    pub subjects: Vec<String>,
}

impl Logged {
    fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            serial: row.number("serial")?,
            at: row.number("at")?,
            author: row.string("author")?,
            token: row.string("token"),
            action: row.string("action")?,
            count: row.number("count")?,
            subjects: row.json("subjects")?,
        })
    }
}

/// Newest first.
pub async fn list(
    backends: &Backends,
    kinds: &[Kind],
    before: u64,
    limit: u64,
) -> Result<Vec<Logged>, Fault> {
    let sql = "SELECT * FROM audit WHERE kind = ?1 AND serial < ?2 ORDER BY serial DESC LIMIT ?3";
    let of_kind = |kind: &Kind| Statement::new(sql).bind(kind.name()).bind(before).bind(limit);
    let results = backends.db().read_patiently(Vec::from_iter(kinds.iter().map(of_kind))).await?;
    let mut entries =
        Vec::from_iter(results.iter().flat_map(|Rows { rows, .. }| rows).filter_map(Logged::from_row));
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.serial));
    entries.truncate(limit as usize);
    Ok(entries)
}
