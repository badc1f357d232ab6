import { createServer } from "node:net";
import { parseArgs } from "node:util";
import { Stop } from "./commands.js";

/** The options of `npm start`. @param {string[]} args */
export function startOptions(args) {
  const { values } = parseArgs({ args, options: { port: { type: "string" }, "persist-to": { type: "string" } } });
  const given = values.port ?? process.env.PORT ?? "8787";
  const port = Number(given);
  if (!Number.isInteger(port) || port < 1 || port > 65535)
    throw new Stop(`the port must be a number from 1 to 65535, not "${given}"`);
  return { port, state: values["persist-to"] ? ["--persist-to", values["persist-to"]] : [] };
}

/**
 * Gives the port once it is known to be free; for 0, one that the system picked.
 * @param {number} port @returns {Promise<number>}
 */
export function checkPortIsFree(port) {
  return new Promise((resolve, reject) => {
    const server = createServer();
    server.on("error", (/** @type {NodeJS.ErrnoException} */ error) => {
      const cause = error.code === "EADDRINUSE" ? "is in use" : `cannot be opened (${error.code})`;
      reject(
        new Stop(`port ${port} ${cause}. Stop what is using it, or pick another: npm start -- --port ${port + 1}`),
      );
    });
    server.listen(port, "127.0.0.1", () => {
      const picked = /** @type {import("node:net").AddressInfo} */ (server.address()).port;
      server.close(() => resolve(picked));
    });
  });
}
