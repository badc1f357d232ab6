// Stands in for the bundle's index.js, to count the answers that the shortcut gives, which look like any other.
import { count } from "../platform.js";
import { repeat as uncounted } from "./counted.js";

export * from "./counted.js";

export function repeat(...args) {
  const answer = uncounted(...args);
  if (answer) count("shortcut");
  return answer;
}
