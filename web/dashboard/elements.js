// Building blocks for the panels. Text only ever enters the page as text nodes.

/** @typedef {Node | string} Content */

/** @param {string} tag @param {string} className @param {Content[]} children */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @param {Content[]} text */
const note = (...text) => element("p", "note", ...text);

/** @param {string} text @param {() => unknown} act @param {string} [name] if the text alone does not say which */
const button = (text, act, name) =>
  Object.assign(element("button", "small", text), { type: "button", onclick: act, ariaLabel: name ?? null });

/** @param {string} shop */
const shopLink = (shop) => Object.assign(element("a", "", shop), { href: `#${new URLSearchParams({ shop })}` });

/** @param {number} value */
const number = (value) => value.toLocaleString("en");

/** @param {number} part @param {number} whole */
const percent = (part, whole) => `${whole ? Math.min(100, Math.round((100 * part) / whole)) : 0}%`;

/** @param {Record<string, number>} counts */
const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** @param {string | null} time */
const ago = (time) => (time ? `${duration((Date.now() - Date.parse(time)) / 1000)} ago` : "never");

/**
 * Columns of numbers are set to the right. On a phone, a table of many columns stacks each row.
 * @param {string[]} headings @param {(Content | number)[][]} rows @param {string} whenEmpty
 */
function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return note(whenEmpty);
  const style = (/** @type {number} */ column) => (typeof rows[0]?.[column] === "number" ? "number" : "");
  const cell = (/** @type {Content | number} */ value, /** @type {number} */ column) => {
    const made = element("td", style(column), typeof value === "number" ? number(value) : value);
    made.dataset.heading = headings[column];
    return made;
  };
  const head = element("tr", "", ...headings.map((heading, column) => element("th", style(column), heading)));
  const body = rows.map((row) => element("tr", "", ...row.map(cell)));
  return element(
    "div",
    "scroll",
    element("table", headings.length > 3 ? "stacks" : "", element("thead", "", head), element("tbody", "", ...body)),
  );
}

/** @param {string} name @param {number | null} used @param {number} limit @param {number} held for rollbacks */
function gauge(name, used, limit, held = 0) {
  const share = ((used ?? 0) + held) / limit;
  const fill = element("div", share >= 1 ? "bad" : share >= 0.8 ? "warn" : "");
  fill.style.width = percent((used ?? 0) + held, limit);
  const bar = element("div", "bar", fill);
  Object.assign(bar, { role: "meter", ariaLabel: name, ariaValueNow: used ?? 0, ariaValueMax: limit });
  const figure = element("strong", "", used === null ? "unknown" : number(used));
  const whole = ` of ${number(limit)}${held ? `, and ${number(held)} held for rollbacks` : ""}`;
  return element("div", "", element("div", "note", name), figure, element("span", "note", whole), bar);
}

const TIERS = { memory: "Memory", edge: "Cache API", kv: "KV", reserve: "Reserve", d1: "D1", origin: "Origin" };

/** One block for each tier, sized by its answers. @param {Record<string, number>} tiers */
function tierBlocks(tiers) {
  return Object.keys(TIERS).map((tier) => {
    const block = element("div", `tier-${tier}`);
    block.style.flexGrow = String(tiers[tier] ?? 0);
    return block;
  });
}
