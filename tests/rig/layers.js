// What the tests of layers, schemas and releases share.
import assert from "node:assert/strict";
import { SECOND, SHOP } from "./rig.js";

export const PUSHED = { vars: { CONFIG_ORIGIN_URL: undefined } };
export const configOf = (shop = SHOP) => `/api/config?shop=${shop}`;
const bodyOf = (value) => (typeof value === "string" ? value : JSON.stringify(value));

/** A string is sent as it is. `name` may end in a query. */
export const putLayer = (rig, name, value, given) =>
  rig.admin(0, "PUT", `/weir/layers/config/${name}`, undefined, { body: bodyOf(value), ...given });

export const push = (rig, value, layers, shop = SHOP) =>
  rig.admin(0, "PUT", `/records/config/${shop}`, undefined, {
    body: bodyOf(value),
    headers: { "content-type": "application/json", ...(layers !== undefined && { "x-cache-layers": layers }) },
  });

/** Gives the JSON of an answer that must be a success. */
export async function done(call) {
  const { status, text, json } = await call;
  assert.ok(status < 300, text);
  return json;
}

/** What a storefront gets on another isolate, once the purge bound has passed. */
export async function served(rig, shop = SHOP, isolate = 1) {
  await rig.advance(5 * SECOND);
  return rig.get(isolate, configOf(shop));
}

/** The headers of a new token. */
export async function tokenWith(rig, fields) {
  const { token } = await done(rig.admin(0, "POST", "/weir/tokens", { name: "ci", ...fields }));
  return { headers: { authorization: `Bearer ${token}` } };
}
