// `weir/client`: the storefront script as a module. Importing it does nothing, so a server may.
import { start } from "./client.js";

/** @type {typeof import("../client-types.js").connect} */
export const connect = (options) => start(options).weir;
