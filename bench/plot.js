const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [680, 380, 60, 650, 20, 320];
const COLOURS = ["#2b8a57", "#1f78b4", "#c9760f", "#8e5bb5"];

/**
 * Hit share against write budget, as SVG.
 * @param {number[]} budgets @param {{ name: string, shares: number[] }[]} series
 */
export function plot(budgets, series) {
  const tenths = Math.ceil(10 * Math.max(0.1, ...series.flatMap(({ shares }) => shares)));
  const x = (/** @type {number} */ budget) => Math.round(LEFT + ((RIGHT - LEFT) * budget) / Math.max(...budgets));
  const y = (/** @type {number} */ share) => Math.round(BOTTOM - ((BOTTOM - TOP) * share * 10) / tenths);
  const grid = Array.from({ length: tenths + 1 }, (_, tenth) => {
    const at = y(tenth / 10);
    return `<path d="M${LEFT} ${at}H${RIGHT}" stroke="#e2e6ea"/><text x="${LEFT - 8}" y="${at + 4}" text-anchor="end">${tenth * 10}%</text>`;
  });
  const ticks = budgets.map(
    (budget) => `<text x="${x(budget)}" y="${BOTTOM + 18}" text-anchor="middle">${budget}</text>`,
  );
  const lines = series.map(({ name, shares }, index) => {
    const points = shares.map((share, at) => `${x(budgets[at] ?? 0)},${y(share)}`).join(" ");
    const label = `<text x="${RIGHT - 10}" y="${BOTTOM - 20 * (index + 1)}" text-anchor="end" fill="${COLOURS[index]}" font-weight="bold">${name}</text>`;
    return `<polyline points="${points}" fill="none" stroke="${COLOURS[index]}" stroke-width="2.5"/>${label}`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12" fill="#333">
<title>Share of requests kept from the origin, by daily KV write budget</title>
<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>
${[...grid, ...ticks, ...lines].join("\n")}
<text x="${(LEFT + RIGHT) / 2}" y="${BOTTOM + 44}" text-anchor="middle">KV_DAILY_WRITES</text>
<text transform="translate(14 ${(TOP + BOTTOM) / 2}) rotate(-90)" text-anchor="middle">Requests kept from the origin</text>
</svg>
`;
}
