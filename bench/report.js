// Progress and results on the terminal.

/** @param {string} label @param {number} total @returns {(done: number) => void} */
export function progress(label, total) {
  let shown = -1;
  return (done) => {
    const tenth = Math.floor((10 * done) / total);
    if (tenth > shown)
      process.stderr.write(`${shown < 0 ? `${label}:` : ""} ${tenth * 10}%${tenth === 10 ? "\n" : ""}`);
    shown = tenth;
  };
}

/** A Markdown table. @param {string} title @param {string[]} headings @param {(string | number)[][]} rows */
export function printTable(title, headings, rows) {
  const cells = [
    headings,
    ...rows.map((row) => row.map((cell) => (typeof cell === "number" ? cell.toLocaleString("en") : cell))),
  ];
  const widths = headings.map((_, column) => Math.max(...cells.map((row) => row[column]?.length ?? 0)));
  cells.splice(
    1,
    0,
    widths.map((width) => "-".repeat(width)),
  );
  const lines = cells.map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join(" | ")} |`);
  console.log(`\n${title}\n\n${lines.join("\n")}\n`);
}

/** @param {number} share */
export const percent = (share) => `${(100 * share).toFixed(1)}%`;

/** @param {number[]} values */
export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? Number.NaN;

/** Seeded, so that every run deals the same requests. @param {number} seed @returns {() => number} */
export function random(seed) {
  let state = seed;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}
