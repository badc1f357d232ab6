// What is said after the kill switch was set. It is in force by then, so all of this only warns, even if it fails.
import { WeirError } from "weir/admin";
import { say } from "../../lib/commands.js";
import { differences } from "../json/text.js";
import { counted, indented, plain } from "../print.js";
import { OVERRIDE } from "./names.js";
import { brokenInWords, checkProposal } from "./preview.js";

/** @import { Admin, LayerChanged } from "weir/admin" */

/** @param {string} failure what is then not known @param {() => Promise<string[]>} look gives the warning's lines */
async function warn(failure, look) {
  try {
    const lines = await look();
    if (lines.length > 0) say(lines.map(plain).join("\n"));
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    // The Worker says that of the read which it refused.
    const cause = error.message.replace(/ Nothing was changed\.?/, "");
    say(plain(`warning: the change holds, but ${failure}: ${cause}`));
  }
}

/** A put replaces the whole override. @param {Admin} admin @param {string} collection @param {LayerChanged} changed @param {string} value */
export async function warnOfLifted(admin, collection, { action, revision }, value) {
  if (action !== "put" || revision === null || revision === 1) return;
  await warn("it is not known whether it lifted fields of an earlier override", async () => {
    const before = (await admin.layerHistory(collection, OVERRIDE)).find((own) => own.revision < revision);
    if (!before?.etag) return [];
    const old = await admin.layerRevision(collection, OVERRIDE, before.revision);
    const lifted = differences(old.text(), value).flatMap(({ pointer, after }) => (after === null ? pointer : []));
    const heading = `warning: these are no longer overridden; revision ${before.revision} has their values:`;
    return lifted.length > 0 ? [heading, ...indented(lifted)] : [];
  });
}

/** @param {Admin} admin @param {string} collection */
export const warnOfBroken = (admin, collection) =>
  warn("the records could not be checked", async () => {
    const { broken } = await checkProposal(admin, collection, {});
    const heading = `warning: as they are served now, these break the schema (${counted(broken.length, "record")}):`;
    return brokenInWords(heading, broken);
  });
