//! Restores the parts whose rows go into a table as they are: all but records, their history and layers.

use super::erased;
use super::erased::Erased;
use super::part::{Batch, Fields, Part, ROWS_OF_A_ROW};
use super::run::Run;
use crate::access::tokens::admin as token_admin;
use crate::failure::Fault;
use crate::json;
use crate::names::{Shop, Tag};
use crate::purge::{Mode, log};
use crate::records::table::erasures::Kind;
use crate::sql::{Row, Rows, Statement, Value};
use crate::stores::Backends;
use crate::time::{DAY, Millis};

/// Where a part's rows go.
pub struct Table {
    part: Part,
    name: &'static str,
    columns: &'static str,
    /// What to do where a row is there already.
    on_conflict: &'static str,
    /// The column that names a row.
    key: &'static str,
    /// A row that is there and differs in one of these is listed as skipped.
    compared: &'static str,
}

impl Table {
    pub fn of(part: Part) -> Option<Self> {
        let table = |name, columns, on_conflict, key, compared| {
            Some(Self { part, name, columns, on_conflict, key, compared })
        };
        match part {
            Part::Shops => table(
                "shops",
                "shop allowed_origins origins_at last_seen fingerprint report silent_from",
                "DO UPDATE SET allowed_origins = excluded.allowed_origins, origins_at = excluded.origins_at
                   WHERE allowed_origins = '[]' AND origins_at IS NULL AND excluded.allowed_origins != '[]'",
                "shop",
                "allowed_origins",
            ),
            Part::Keys => table(
                "api_keys",
                "public_key shop sealed_secret per_minute per_day allowed_origins created_at expires_at revoked_at revision",
                "DO NOTHING",
                "public_key",
                "per_minute per_day allowed_origins expires_at revoked_at",
            ),
            Part::Tokens => table(
                "tokens",
                "id hash name scopes shops created_at expires_at revoked_at last_used",
                "DO NOTHING",
                "id",
                "shops revoked_at",
            ),
            Part::Versions => table(
                "tombstones",
                "collection id version shop at",
                "DO UPDATE SET version = excluded.version WHERE version < excluded.version",
                "id",
                "",
            ),
            // Adding the two might count a request twice.
            Part::Usage => table(
                "usage",
                "shop day key requests refused bytes last_at",
                "DO UPDATE SET requests = max(requests, excluded.requests), refused = max(refused, excluded.refused),
                   bytes = max(bytes, excluded.bytes), last_at = max(last_at, excluded.last_at)
                   WHERE requests < excluded.requests OR refused < excluded.refused",
                "shop",
                "",
            ),
            Part::Redactions => table(
                "erasures",
                "kind digest spared_from at",
                "DO UPDATE SET spared_from = max(spared_from, excluded.spared_from), at = excluded.at WHERE at < excluded.at",
                "digest",
                "",
            ),
            Part::Records | Part::History | Part::Layers => None,
        }
    }

    pub async fn restore(
        &self,
        backends: &Backends,
        erased: &Erased,
        rows: &[Row],
        now: Millis,
    ) -> Result<Batch, Fault> {
        let mut batch = Batch::default();
        let due =
            Vec::from_iter(rows.iter().filter_map(|row| self.after_erasures(row, erased, now, &mut batch)));
        let keys = Vec::from_iter(due.iter().filter_map(|fields| match fields.get(self.key) {
            Some(Value::Text(key)) => Some(&**key),
            _ => None,
        }));
        let mut newly_limited = Vec::new();
        let present = self.present(backends, &keys).await?;
        let lacking = if self.compared.is_empty() { 0 } else { due.len().saturating_sub(present.len()) };
        for Row(columns) in present {
            let here = Fields::from_iter(columns);
            let (Some(Value::Text(key)), Some(theirs)) =
                (here.get(self.key), due.iter().find(|fields| fields.get(self.key) == here.get(self.key)))
            else {
                continue;
            };
            let differs = |column: &&str| {
                theirs.get(*column).unwrap_or(&Value::Null) != here.get(*column).unwrap_or(&Value::Null)
            };
            let differing = Vec::from_iter(self.compared.split(' ').filter(differs));
            let has_no_list = |shop: &Fields| shop.get("allowed_origins") == Some(&"[]".into());
            match self.part {
                _ if differing.is_empty() => {}
                Part::Shops if has_no_list(theirs) => {}
                Part::Shops if has_no_list(&here) && here.get("origins_at") == Some(&Value::Null) => {
                    newly_limited.push(Tag::access(&Shop::stored(key)));
                }
                part => batch.skip(
                    part,
                    Some(key.clone()),
                    format!("it differs here in {}, and stays so", differing.join(", ")),
                ),
            }
        }
        batch.statements.push(self.insert(&due));
        if self.part == Part::Tokens {
            batch.statements.push(token_admin::index_shops(&keys));
        }
        // With no tag too, so that isolates forget which keys they found unknown.
        if !self.part.can_wait() {
            batch.statements.extend(log::purge(&newly_limited, Mode::Expire, now));
        }
        batch.added = (lacking + newly_limited.len()) as u64;
        batch.rows = ROWS_OF_A_ROW * due.len() as u64;
        Ok(batch)
    }

    /// The row as the erasures since the backup would have left it, if at all.
    fn after_erasures(&self, row: &Row, erased: &Erased, now: Millis, batch: &mut Batch) -> Option<Fields> {
        let (shop, mut fields) = (erased::shop_of(row), Fields::from_iter(row.0.iter().cloned()));
        let dated = match self.part {
            Part::Shops => row.number("origins_at"),
            Part::Keys | Part::Tokens => row.number("created_at"),
            Part::Usage => row.number("day").map(|day| day.saturating_mul(DAY)),
            _ => row.number("at"),
        };
        let dated = dated.unwrap_or(0).into();
        // A shop's versions and usage outlast its deletion.
        let is_taken = |kind: &Kind| *kind == Kind::Redact || matches!(self.part, Part::Shops | Part::Keys);
        if let Some(kind) = erased.with_shop(shop.as_ref(), dated).filter(is_taken) {
            erased::skip(batch, self.part, kind, row.string(self.key).unwrap_or_default());
            return None;
        }
        match (self.part, erased::shops_of(row)) {
            (Part::Keys, _) if erased.took(Kind::Uninstall, shop.as_ref(), dated) => {
                fields.insert("revoked_at".to_owned(), row.number("revoked_at").unwrap_or(now).into());
            }
            (Part::Tokens, Some(mut shops)) => {
                shops.retain(|shop| !erased.took(Kind::Redact, Some(shop), dated));
                fields.insert("shops".to_owned(), json::to_string(&shops).into());
            }
            (Part::Redactions, _) => drop(fields.insert("kind".to_owned(), Kind::Redact.name().into())),
            _ => {}
        }
        Some(fields)
    }

    /// The rows with these keys that are here already, if the table has anything to compare.
    async fn present(&self, backends: &Backends, keys: &[&str]) -> Result<Vec<Row>, Fault> {
        if self.compared.is_empty() {
            return Ok(Vec::new());
        }
        let Self { name, key, .. } = self;
        let select = format!(
            "SELECT {name}.* FROM json_each(?1) AS given CROSS JOIN {name} ON {name}.{key} = given.value"
        );
        let results =
            backends.db().read_patiently(vec![Statement::new(select).bind_json(&keys)]).await?.results;
        Ok(results.into_iter().flat_map(|Rows { rows, .. }| rows).collect())
    }

    fn insert(&self, rows: &[Fields]) -> Statement {
        let Self { name, columns, on_conflict, .. } = self;
        let value_of = |column| match column {
            "version" => "coalesce(value ->> 'version', -1)".to_owned(),
            _ => format!("value ->> '{column}'"),
        };
        let (names, values) =
            (columns.replace(' ', ", "), Vec::from_iter(columns.split(' ').map(value_of)).join(", "));
        let sql = format!(
            "INSERT INTO {name} ({names}) SELECT {values} FROM json_each(?1) WHERE true ON CONFLICT {on_conflict}"
        );
        Statement::new(sql).bind_json(&rows)
    }
}

/// Warns of records that were pushed during the run at a version that the backup has as deleted. They stay,
/// since a push was acknowledged, and history has nothing to put in their place.
pub async fn warn_of_revived(
    backends: &Backends,
    run: &Run,
    versions: &[Row],
    batch: &mut Batch,
) -> Result<(), Fault> {
    let sql = "SELECT collection || '/' || records.id AS name FROM json_each(?1)
        CROSS JOIN records ON collection = value ->> 0 AND records.id = value ->> 1
        WHERE version < value ->> 2 AND restored_in IS NOT ?2";
    let given = Vec::from_iter(
        versions.iter().map(|row| (row.text("collection"), row.text("id"), row.number("version"))),
    );
    let results = backends
        .db()
        .read_patiently(vec![Statement::new(sql).bind_json(&given).bind(run.number)])
        .await?
        .results;
    batch.warnings.extend(Rows::of(&results, 0).iter().filter_map(|row| {
        Some(format!(
            "{} has been pushed here, though the backup has it deleted at a later version",
            row.text("name")?
        ))
    }));
    Ok(())
}
