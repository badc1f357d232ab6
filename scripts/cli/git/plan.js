// Works out what `weir apply` must change in one collection. Pure.
import { differences, isSameJson } from "../json/text.js";
import { releaseInWords } from "../layers/change.js";
import { OVERRIDE, SCHEMA } from "../layers/names.js";
import { someOf } from "../print.js";
import { KINDS } from "./labels.js";
import { whyLeftOut } from "./stored.js";
import { sourceWarnings } from "./warnings.js";

/** @import { BatchRecord, Collection, Difference } from "weir/admin" */
/** @import { Contents, RecordFile } from "./folder.js" */
/** @import { Labels } from "./labels.js" */
/** @import { Stored, StoredLayer } from "./stored.js" */
/** One line of the diff. A label's difference has the label's name for a pointer. @typedef {{ action: "create" | "update" | "delete", name: string, differences: Difference[] }} Step */
/** For a layer or the schema. A null `text` deletes it. @typedef {Step & { text: string | null, etag?: string }} LayerStep */
/** It has no `record` if it deletes one. @typedef {Step & { record?: BatchRecord & { json: string }, stored?: Stored }} RecordStep */
/**
 * @typedef {object} Plan
 * @property {Collection} collection
 * @property {LayerStep[]} layers the schema first
 * @property {RecordStep[]} records
 * @property {Map<string, string>} layersAfter the texts that will be in force, with the schema's
 * @property {number} unchanged
 * @property {string[]} extra what only the Worker has, and --delete would delete
 * @property {string[]} warnings
 */

/** @param {Plan} plan @param {Contents} contents @param {Map<string, StoredLayer>} stored @param {boolean} deletes */
function planLayers(plan, { name: collection, schema, layers }, stored, deletes) {
  const files = new Map([...(schema ? /** @type {const} */ ([[SCHEMA, schema]]) : []), ...(layers ?? [])]);
  const warn = (/** @type {string} */ name, /** @type {string} */ text) =>
    plan.warnings.push(`${collection}, layer ${name}: ${text}`);
  for (const [name, { text }] of files) {
    const { text: old, etag, release } = stored.get(name) ?? {};
    plan.layersAfter.set(name, text);
    if (old !== undefined && isSameJson(old, text)) {
      plan.unchanged += 1;
      continue;
    }
    const action = old === undefined ? "create" : "update";
    plan.layers.push({ action, name, text, etag, differences: differences(old ?? "{}", text) });
    if (name === OVERRIDE && old !== undefined)
      warn(name, "the folder's file replaces the kill switch that is in force");
    if (!release) continue;
    const ends = name === OVERRIDE || (release.percent === 100 && release.started);
    const effect = ends ? "which this ends" : "whose shops get its value and not the file's";
    warn(name, `it has a release under way (${releaseInWords(release)}), ${effect}`);
  }
  for (const [name, { text, etag, release }] of stored) {
    if (files.has(name)) continue;
    const isExtra = name === SCHEMA || (layers !== undefined && name !== OVERRIDE && !release);
    if (isExtra && deletes) {
      plan.layers[name === SCHEMA ? "unshift" : "push"]({ action: "delete", name, text: null, etag, differences: [] });
      continue;
    }
    if (text !== undefined) plan.layersAfter.set(name, text);
    if (isExtra) plan.extra.push(name === SCHEMA ? "the schema" : `layer ${name}`);
    else if (name === OVERRIDE) warn(name, "the kill switch is set, and stays. `weir layers delete override` lifts it");
    else if (layers && deletes) warn(name, "it is not deleted, since it has a release under way");
  }
}

/** A label as the diff has it. @param {Labels | undefined} labels @param {keyof Labels} kind */
function shown(labels, kind) {
  const value = labels?.[kind];
  // Only the order of layers means anything.
  return value?.length ? JSON.stringify(Array.isArray(value) && kind !== "layers" ? value.toSorted() : value) : null;
}

/**
 * The record to push. A label that the folder does not give stays if it is the origin's, or if there is no labels.json.
 * It has no version, so the stored one stays. `overruled` are the folder's labels for which the query gives others.
 * @param {string} id @param {RecordFile} file @param {Stored | undefined} stored @param {Contents} contents @param {boolean} writesSource
 */
function recordOf(id, { text, labels: given }, stored, { name, hasLabels }, writesSource) {
  const kinds = KINDS.filter((kind) => kind !== "shop" || name !== "config");
  const ofSource = kinds.filter(
    (kind) => stored?.[kind]?.length && (stored.pushed === false || stored.originLabels?.includes(kind)),
  );
  // A write to Postgres takes these from the query again, so no push can change them.
  const fixed = writesSource ? ofSource.filter((kind) => given[kind] !== undefined) : [];
  const overruled = fixed.filter((kind) => shown(given, kind) !== shown(stored, kind));
  const labels = { ...given };
  for (const kind of fixed) delete labels[kind];
  const unsaid = kinds.filter((kind) => labels[kind] === undefined && stored?.[kind]?.length);
  const originLabels = unsaid.filter((kind) => ofSource.includes(kind));
  const kept = Object.fromEntries((hasLabels ? originLabels : unsaid).map((kind) => [kind, stored?.[kind]]));
  const contentType = stored?.text === undefined ? undefined : stored.contentType;
  /** @type {BatchRecord & { json: string }} */
  const record = { id, contentType, ...kept, ...labels, ...(originLabels.length > 0 && { originLabels }), json: text };
  const changes = [...kinds, ...(labels.contentType ? /** @type {const} */ (["contentType"]) : [])]
    .map((kind) => ({ pointer: kind, before: shown(stored, kind), after: shown(record, kind) }))
    .filter(({ before, after }) => before !== after);
  return { record, changes, overruled };
}

/** @param {Plan} plan @param {Contents} contents @param {Map<string, Stored>} all @param {boolean} deletes */
function planRecords(plan, contents, all, deletes) {
  const ignored = [];
  for (const [name, file] of contents.records ?? []) {
    const stored = all.get(name);
    const { record, changes, overruled } = recordOf(name, file, stored, contents, plan.collection.writesSource);
    if (overruled.length > 0) ignored.push(`${name} (${overruled.join(", ")})`);
    const old = stored?.text;
    // Postgres gives a value back with its keys in an order of its own.
    const isSame =
      old !== undefined &&
      (isSameJson(old, file.text) || (plan.collection.writesSource && differences(old, file.text).length === 0));
    if (isSame && changes.length === 0) plan.unchanged += 1;
    else {
      const inValue = old === undefined || isSame ? [] : differences(old, file.text);
      // A change of labels alone leaves the value's bytes, and so its ETag.
      if (isSame) record.json = old;
      plan.records.push({
        action: stored ? "update" : "create",
        name,
        record,
        stored,
        differences: [...inValue, ...changes],
      });
    }
  }
  for (const [name, stored] of all) {
    if (contents.records?.has(name) || whyLeftOut(stored)) continue;
    if (deletes) plan.records.push({ action: "delete", name, stored, differences: [] });
    else plan.extra.push(name);
  }
  if (ignored.length > 0)
    plan.warnings.push(
      `${contents.name}: the query gives other labels than labels.json, and they stay. Change them in Postgres: ${someOf(ignored)}`,
    );
  plan.warnings.push(...sourceWarnings(plan));
}

/**
 * @param {Collection} collection @param {Contents} contents
 * @param {Map<string, StoredLayer>} layers @param {Map<string, Stored>} records @param {boolean} deletes
 */
export function planOf(collection, contents, layers, records, deletes) {
  /** @type {Plan} */
  const plan = { collection, layers: [], records: [], layersAfter: new Map(), unchanged: 0, extra: [], warnings: [] };
  planLayers(plan, contents, layers, deletes);
  planRecords(plan, contents, records, deletes);
  const named = new Set([...(contents.records?.values() ?? [])].flatMap(({ labels }) => labels.layers ?? []));
  for (const name of [...named].filter((each) => !plan.layersAfter.has(each) && !layers.get(each)?.release))
    plan.warnings.push(
      `${collection.name}: there is no layer ${name}, so the records that name it are served without it`,
    );
  return plan;
}
