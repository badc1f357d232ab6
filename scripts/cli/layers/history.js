// `history` and `rollback`, for a layer and for a schema alike.
import { Stop, say } from "../../lib/commands.js";
import { connect, isConfirmed } from "../connection.js";
import { moment, plain, print, table } from "../print.js";
import { makeChange, releaseInWords, unchangedSince } from "./change.js";
import { SCHEMA, titleOf } from "./names.js";

/** @import { Admin, LayerRevision } from "weir/admin" */
/** @typedef {import("./change.js").Options & import("../connection.js").Connection} Options */

/** @param {string} name @param {Options} options */
export async function showHistory(name, options) {
  const revisions = await connect(options).layerHistory(options.collection, name);
  const rows = revisions.map(({ revision, at, by, action, release, note }) => [
    revision,
    moment(at),
    by,
    action,
    release && releaseInWords(release),
    note ?? "",
  ]);
  print(options, revisions, () =>
    table(["Revision", "When (UTC)", "By", "Action", "Release", ""], rows, "No revisions."),
  );
}

/** The latest revision with another value, and a warning if that is probably not what is meant. @param {LayerRevision[]} revisions @param {string} name */
function previous(revisions, name) {
  const [latest] = revisions;
  const found = revisions.find(({ etag }) => etag !== latest?.etag);
  const hint = latest?.release ? `. \`weir release undo ${name}\` takes back its release` : "";
  if (!latest || !found) throw new Stop(plain(`${titleOf(name)} has no earlier value in its history${hint}`));
  const conditions = unchangedSince(latest.etag);
  const { revision } = found;
  if (latest.action === "rollback") {
    const warning = `the latest change was a rollback, so this undoes that and brings back revision ${revision}. To choose, name the revision`;
    return { revision, conditions, warning };
  }
  // The changes since then were only to a release, which is more likely what is to be undone.
  const warning = `the latest change left the value as it was, so this goes further back, to revision ${revision}${hint}`;
  return { revision, conditions, warning: found === revisions[1] ? undefined : warning };
}

/** A rollback as a preview takes it. @param {Admin} admin @param {string} collection @param {string} name @param {number} revision */
async function proposalOf(admin, collection, name, revision) {
  const found = (await admin.layerHistory(collection, name)).find((each) => each.revision === revision);
  if (!found) throw new Stop(plain(`no revision ${revision} of ${titleOf(name)} is kept`));
  const value = found.etag === null ? null : (await admin.layerRevision(collection, name, revision)).text();
  return name === SCHEMA ? { schema: value } : { layers: [{ name, takeBack: true, value }] };
}

/** @param {string} name @param {number | undefined} given @param {Options} options */
export async function rollBack(name, given, options) {
  const [admin, { collection, dryRun }] = [connect(options), options];
  const { revision, conditions, warning } =
    given === undefined
      ? previous(await admin.layerHistory(collection, name), name)
      : { revision: given, conditions: {}, warning: undefined };
  if (warning) {
    say(plain(`warning: ${warning}`));
    if (!dryRun && !(await isConfirmed(`Bring back revision ${revision}?`))) throw new Stop("nothing was changed");
  }
  async function send() {
    const changed = await admin.rollbackLayer(collection, name, revision, conditions);
    // With --json the warning is in the answer too, which is all that a script may read.
    const warnings = [...changed.warnings, ...(warning && options.json ? [warning] : [])];
    return { ...changed, warnings, restored: revision };
  }
  const proposal = dryRun ? await proposalOf(admin, collection, name, revision) : {};
  await makeChange(admin, options, { name, proposal, send, isWayBack: true });
}
