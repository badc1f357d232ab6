// A WordPress with Weir's plugin and a stand-in for WooCommerce, and the ways in which its products change.
import assert from "node:assert/strict";
import { cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../rig/bundle.js";
import { send } from "../../rig/http.js";
import { startSite } from "../wordpress/site.js";

export const STAND_IN = "stand-in/stand-in.php";

/** The path of each kind of request in which the stand-in does a job. */
const REQUESTS = {
  asGuest: "/?wc-ajax=job",
  inQueue: "/wp-admin/admin-ajax.php?action=as_async_request_queue_runner",
  byRest: "/wp-json/wc/v3/job",
};

export async function startShop(t) {
  const site = await startSite(t);
  const content = join(site.folder, "site/wp-content");
  cpSync(join(root, "integrations/wordpress"), join(content, "plugins/weir-cache"), { recursive: true });
  cpSync(join(import.meta.dirname, "stand-in"), join(content, "plugins/stand-in"), { recursive: true });
  await site.php(`update_option('active_plugins', ['${STAND_IN}', 'weir-cache/weir-cache.php']);
    delete_option('rewrite_rules');
    $wpdb->query("CREATE VIEW wc_product_meta_lookup AS SELECT post_id product_id, MIN(meta_value + 0) min_price
      FROM wp_postmeta WHERE meta_key = '_price' GROUP BY post_id")`);

  const fromOrigin = (path, options) => send(site.port, path, { headers: { host: site.host }, ...options });

  /** Gives a function that makes the request, as `change` takes it. */
  const jobAt =
    (path) =>
    (job, ...given) =>
    async () => {
      const { status, text } = await fromOrigin(path, { method: "POST", json: [job, given] });
      assert.equal(status, 200, text + site.log());
    };
  const requests = Object.fromEntries(Object.entries(REQUESTS).map(([name, path]) => [name, jobAt(path)]));

  async function addProduct(name, fields, parent) {
    const given = `'${name}', json_decode('${JSON.stringify(fields)}', true), ${parent?.id ?? 0}`;
    return { id: await site.php(`return StandIn\\Jobs::create(${given})`), path: `/product/${name}/` };
  }

  let snippets = 0;

  /** Adds PHP to the site for one test, as a must-use plugin. */
  function addSnippet(t, code) {
    // PHP would go on running an earlier file of the same name from its cache.
    const file = join(content, `mu-plugins/snippet-${++snippets}.php`);
    writeFileSync(file, `<?php ${code};`);
    t.after(() => rmSync(file));
  }

  return { ...site, ...requests, fromOrigin, addProduct, addSnippet };
}
