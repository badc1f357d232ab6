// The site's database: prices by product id, in the JSON file that SHOP_FILE names.
import { readFileSync, renameSync, writeFileSync } from "node:fs";

export const readShop = (file = process.env.SHOP_FILE) => JSON.parse(readFileSync(file, "utf8"));

export function changeShop(changes, file = process.env.SHOP_FILE) {
  // Renamed into place, so that a loader never reads half a file.
  writeFileSync(`${file}.new`, JSON.stringify({ ...readShop(file), ...changes }));
  renameSync(`${file}.new`, file);
}
