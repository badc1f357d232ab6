// Folders of files for the commands that read them.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

/** Text and bytes are written as they are, and anything else as JSON. */
export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(
      join(folder, name),
      typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
  return folder;
}
