// What a plan does that its diff does not show.
import { SCHEMA } from "../layers/names.js";
import { appliesToAll } from "../layers/slips.js";
import { ONLY_UPSERTED, someOf } from "../print.js";

/** @import { Admin } from "weir/admin" */
/** @import { Plan } from "./plan.js" */

/** The actions that give a layer a value. */
const SETTING = ["put", "rollback", "complete"];

/** About the records of a collection with a source. @param {Plan} plan */
export function sourceWarnings({ collection: { name, source, writesSource }, records, layersAfter }) {
  if (records.length === 0 || !source) return [];
  if (writesSource) {
    const deletes = records.some(({ action }) => action === "delete");
    return [
      `${name}: these changes are made in Postgres too`,
      ...(deletes ? [`${name}: this deletes rows. If that is undone, ${ONLY_UPSERTED}`] : []),
    ];
  }
  const hasLayers = [...layersAfter.keys()].some((layer) => layer !== SCHEMA && !appliesToAll(layer));
  const bare = records.filter(({ action, record }) => hasLayers && action === "create" && !record?.layers);
  const lack = `these are created without layers, so they lack any that the source gives until it is next asked. Name their layers in labels.json: ${someOf(bare.map((step) => step.name))}`;
  return [
    `${name}: its source's value replaces a push after its max age or a purge, so change it there too`,
    ...(bare.length > 0 ? [`${name}: ${lack}`] : []),
  ];
}

/** About the layers whose value came from a release, which no file was told of. @param {Admin} admin @param {Plan} plan */
export async function releaseWarnings(admin, { collection, layers }) {
  const warnings = [];
  for (const { name, etag } of layers.filter((step) => step.etag && step.name !== SCHEMA)) {
    const history = await admin.layerHistory(collection.name, name);
    // A timed release becomes the value with no revision of its own.
    const giver = history.find(({ action, release }) => SETTING.includes(action) || release?.etag === etag);
    if (giver?.action === "complete" || giver?.release?.etag === etag)
      warnings.push(
        `${collection.name}, layer ${name}: the value in force came from a release, and this replaces it. To keep it, \`weir pull\` first`,
      );
  }
  return warnings;
}
