// The benchmarks run on the tests' rig. Test code has no types, so it is loaded by URL.
const load = (/** @type {string} */ name) => import(new URL(`../tests/rig/${name}.js`, import.meta.url).href);

export const { SHOP, startRig } = await load("rig");
export const { startPlain } = await load("plain");
export const { startOrigin } = await load("origin");
export const { launch, openStorefront } = await load("storefront");
export const { send } = await load("http");
export const { baseline, bundle, module } = await load("bundle");
export const { FIRST_EVENTS, startCold } = await load("cold");
