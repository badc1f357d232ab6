// Preloaded after the loopback guard. It sends the health check of the Worker weir-staging to the mock Worker,
// under /staging, so that a test can tell it from production's.
const { fetch } = globalThis;
const STAGING = "https://weir-staging.mock.workers.dev";
globalThis.fetch = (url, options) =>
  fetch(typeof url === "string" ? url.replace(STAGING, `${process.env.MOCK_WORKER}/staging`) : url, options);
