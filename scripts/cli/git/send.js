// Carries out a plan. Each write leaves the Worker nearer to the folder, so a later run goes on from wherever this stops.
import { recordText } from "../../../integrations/admin/bodies.js";
import { say } from "../../lib/commands.js";
import { unchangedSince } from "../layers/change.js";
import { DEFAULTS, SCHEMA, titleOf } from "../layers/names.js";
import { eachOf, progress } from "../progress.js";

/** @import { Admin, BatchRecord } from "weir/admin" */
/** @import { LayerStep, Plan, RecordStep } from "./plan.js" */
/** @typedef {{ batchRecords: number, batchBytes: number }} Limits */

/** @param {BatchRecord[]} records @param {Limits} limits */
function* batches(records, { batchRecords, batchBytes }) {
  let [batch, bytes] = [/** @type {BatchRecord[]} */ ([]), 0];
  for (const record of records) {
    const size = Buffer.byteLength(recordText(record)) + 1;
    if (batch.length > 0 && (batch.length === batchRecords || bytes + size > batchBytes)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(record);
    bytes += size;
  }
  if (batch.length > 0) yield batch;
}

export class Sender {
  /** How many of the plans' steps are done. */
  done = 0;
  /** The Worker's. @type {string[]} */
  warnings = [];
  #admin;
  #limits;

  /** @param {Admin} admin @param {Limits} limits */
  constructor(admin, limits) {
    this.#admin = admin;
    this.#limits = limits;
  }

  /** The schema goes first, since it judges the rest. A layer that the records give up is deleted after them. @param {Plan} plan */
  async send({ collection: { name: collection }, layers, records }) {
    // One that still applies to them goes first, since the Worker would check them with it.
    const applying = new Set([SCHEMA, DEFAULTS, ...records.flatMap(({ record }) => record?.layers ?? [])]);
    const isLast = (/** @type {LayerStep} */ { name, text }) => text === null && !applying.has(name);
    // An alias can go to another record only once its owner has given it up.
    const claimed = new Map(
      records.flatMap(({ name, record }) => (record?.aliases ?? []).map((alias) => [alias, name])),
    );
    const yields = (/** @type {RecordStep} */ { name, stored }) =>
      [name, ...(stored?.aliases ?? [])].some((alias) => (claimed.get(alias) ?? name) !== name);
    const [early, late] = [records.filter(yields), records.filter((step) => !yields(step))];

    for (const step of layers.filter((each) => !isLast(each))) await this.#sendLayer(collection, step, layers);
    await this.#deleteRecords(collection, early);
    await this.#pushRecords(collection, [...early, ...late]);
    await this.#deleteRecords(collection, late);
    for (const step of layers.filter(isLast)) await this.#sendLayer(collection, step, layers);
  }

  /** @param {string} collection @param {LayerStep} step @param {LayerStep[]} all the plan's */
  async #sendLayer(collection, { name, text, etag }, all) {
    const [admin, conditions] = [this.#admin, unchangedSince(etag)];
    const ofSchema = () =>
      text === null ? admin.deleteSchema(collection, conditions) : admin.putSchema(collection, text, conditions);
    const ofLayer = () =>
      text === null
        ? admin.deleteLayer(collection, name, conditions)
        : admin.putLayer(collection, name, text, conditions);
    const { warnings } = await (name === SCHEMA ? ofSchema() : ofLayer());
    // The Worker judges a new schema by layers that the next writes replace.
    const isPassing = (/** @type {string} */ warning) =>
      name === SCHEMA && all.some((step) => warning.includes(`(from the layer ${step.name})`));
    this.warnings.push(
      ...warnings
        .filter((warning) => !isPassing(warning))
        .map((warning) => `${collection}, ${titleOf(name)}: ${warning}`),
    );
    this.done += 1;
    say(`${text === null ? "deleted" : "set"} ${titleOf(name)} of ${collection}`);
  }

  /** @param {string} collection @param {RecordStep[]} steps */
  async #pushRecords(collection, steps) {
    const records = steps.flatMap(({ record }) => record ?? []);
    const count = progress(`pushing ${collection}`, records.length);
    for (const batch of batches(records, this.#limits)) {
      for (const { id, warnings } of await this.#admin.push(collection, batch))
        this.warnings.push(...warnings.map((warning) => `${collection}/${id}: ${warning}`));
      this.done += batch.length;
      count(batch.length);
    }
  }

  /** @param {string} collection @param {RecordStep[]} steps */
  async #deleteRecords(collection, steps) {
    const deletions = steps.filter(({ record }) => !record);
    const count = progress(`deleting in ${collection}`, deletions.length);
    await eachOf(deletions, async ({ name }) => {
      await this.#admin.delete(collection, name);
      this.done += 1;
      count();
    });
  }
}
