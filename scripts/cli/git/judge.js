// Checks a plan against the schema before any of it is sent.
import { OVERRIDE, SCHEMA } from "../layers/names.js";
import { outlookOf, timesNamed } from "../layers/preview.js";
import { stillNamed } from "../layers/slips.js";
import { servedViolations } from "../schema/served.js";
import { compileSchema } from "../schema/validator.js";

/** @import { Admin, RecordViolation, Violation } from "weir/admin" */
/** @import { Plan } from "./plan.js" */

/** The Worker takes the override whatever it holds, and refuses no record for it. @param {Violation} violation */
export const refusesRecord = ({ isOfOverride }) => !isOfOverride;

/** What the Worker would refuse among the layers and records that are to be sent. @param {Plan} plan @returns {Promise<RecordViolation[]>} */
export async function refusalsOf({ collection, layers, records, layersAfter }) {
  const source = layersAfter.get(SCHEMA);
  if (source === undefined || layers.length + records.length === 0) return [];
  const schema = await compileSchema(source, `the schema of ${collection.name}`);
  const values = new Map([...layersAfter].map(([name, text]) => [name, JSON.parse(text)]));
  const ofLayers = layers
    .filter(({ name, text }) => text !== null && name !== SCHEMA && name !== OVERRIDE)
    .flatMap(({ name }) => schema.ofLayer(values.get(name)).map((violation) => ({ ...violation, layer: name })));
  // Every record that has such a layer would repeat its faults.
  if (ofLayers.length > 0) return ofLayers;
  return records.flatMap(({ name, record }) =>
    (record ? servedViolations(schema, values, record.layers ?? [], JSON.parse(record.json)) : [])
      .filter(refusesRecord)
      .map((violation) => ({ id: name, ...violation })),
  );
}

/**
 * What the changes of layers and of the schema do to the stored records. Undefined if there are no such changes.
 * @param {Admin} admin @param {Plan} plan
 */
export async function outlookOfPlan(admin, { collection, layers, records }) {
  if (layers.length === 0) return undefined;
  const outlook = await outlookOf(admin, collection, {
    schema: layers.find(({ name }) => name === SCHEMA)?.text,
    layers: layers.filter(({ name }) => name !== SCHEMA).map(({ name, text }) => ({ name, value: text })),
  });
  // The Worker judged these by values that are about to go.
  const replaced = new Set(records.map(({ name }) => name));
  const stays = (/** @type {{ id: string }} */ { id }) => !replaced.has(id);
  return { ...outlook, samples: outlook.samples.filter(stays), broken: outlook.broken.filter(stays) };
}

/** A sentence for each layer that the plan deletes and that records name after it. @param {Plan} plan @param {import("../layers/preview.js").Outlook} outlook */
export const danglingNames = ({ layers, records }, outlook) =>
  layers.flatMap(({ name, text }) => {
    if (text !== null) return [];
    const among = (/** @type {"stored" | "record"} */ side) =>
      records.filter((step) => step[side]?.layers?.includes(name)).length;
    const count = timesNamed(outlook, name) - among("stored") + among("record");
    return count > 0 ? stillNamed(count, name) : [];
  });
