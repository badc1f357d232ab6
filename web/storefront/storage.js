// What a browser keeps between pages. Storage may be full, blocked or absent, and none of that may reach the page.

/** @typedef {ReturnType<typeof openStorage>} Store */

/** JSON values in `localStorage`, under names that start with `prefix`. @param {string} prefix */
export const openStorage = (prefix) => ({
  /** Gives undefined if there is no such value, or it cannot be read. @param {string} name */
  read(name) {
    try {
      return JSON.parse(localStorage.getItem(prefix + name) ?? "");
    } catch {}
  },

  /**
   * Says whether the value was stored. The old one goes first, so that it cannot outlive a write that found no room.
   * @param {string} name @param {unknown} [value] left out, to remove only
   */
  write(name, value) {
    try {
      localStorage.removeItem(prefix + name);
      if (value) localStorage.setItem(prefix + name, JSON.stringify(value));
      return true;
    } catch {
      return false;
    }
  },
});
