// The names that mean something among a collection's layers.

export const DEFAULTS = "defaults";
/** The kill switch. */
export const OVERRIDE = "override";
/** A collection's schema has its history under this name. */
export const SCHEMA = "$schema";

/** A layer's name in the Worker's spelling. @param {string} given */
export const layerName = (given) => given.trim().toLowerCase();

/** @param {string} name */
export const isLayerName = (name) => /^[\w-][\w.-]{0,63}$/.test(name);

/** @param {string} name */
export const titleOf = (name) => (name === SCHEMA ? "the schema" : `the layer ${name}`);
