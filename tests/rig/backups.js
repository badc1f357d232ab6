// Backups and restores that a test can step through, by the routes that the command uses.
import assert from "node:assert/strict";
import { writeBackup } from "../../scripts/cli/backup-file.js";

/** The order of the parts in a file that release 071718b wrote, and in which its command sends them. */
export const RELEASED_ORDER = ["shops", "keys", "tokens", "history", "records", "versions", "usage"];

async function ask(rig, ...call) {
  const { status, text, json } = await rig.admin(0, ...call);
  assert.equal(status, 200, text);
  return json;
}

/** Gives the lines of a backup without values in R2. `afterPage` is given each page's part, and whether that part has ended. */
export async function backUp(rig, { afterPage, order } = {}) {
  const { parts, startedAt } = await ask(rig, "POST", "/weir/backup");
  const lines = [];
  for (const part of order ?? parts) {
    for (let after = ""; after !== null; ) {
      const { rows, next } = await ask(rig, "GET", `/weir/backup/${part}?after=${encodeURIComponent(after)}`);
      if (rows.length > 0) lines.push({ part, rows });
      after = next;
      await afterPage?.(part, next === null);
    }
  }
  return { lines, save: (path) => writeBackup(path, startedAt, lines).then(() => path) };
}

/** Begins a restore as that release's command does, and sends the lines before `part`. Gives the rest of it. */
export async function restoreUpTo(rig, lines, part, backup = "a".repeat(64)) {
  let { done } = await ask(rig, "POST", "/weir/restore", { backup, format: 1 });
  const send = async (some) => {
    for (const { part, rows } of some)
      ({ done } = await ask(rig, "POST", `/weir/restore/${part}`, { backup, done, rows }));
  };
  const pause = lines.findIndex((line) => line.part === part);
  await send(lines.slice(0, pause));
  return async () => {
    await send(lines.slice(pause));
    await ask(rig, "POST", "/weir/restore/finish", { backup, done });
  };
}
