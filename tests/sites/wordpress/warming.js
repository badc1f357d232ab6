// A WordPress whose Weir plugin is active, and the ways in which tests run its warming and see what that did.
import { cpSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../rig/bundle.js";
import { send } from "../../rig/http.js";
import { startSite } from "./site.js";

export const PLUGIN = "weir-cache/weir-cache.php";
export const JOB = "weir_cache_warm";

export async function startWarmingSite(t, options) {
  const site = await startSite(t, options);
  const { php } = site;
  const plugin = join(site.folder, "site/wp-content/plugins/weir-cache");
  cpSync(join(root, "integrations/wordpress"), plugin, { recursive: true });
  await php(`update_option('active_plugins', ['${PLUGIN}']); wp_delete_post(1, true)`);

  const fromOrigin = (path, headers) => send(site.port, path, { headers: { host: site.host, ...headers } });
  // The first page that a new site makes saves the theme's settings, which purges the site.
  await fromOrigin("/");

  /** Switches warming on, with nothing waiting and no pause. */
  const startAfresh = () => php("WeirCache\\Settings::saveWarms(true); WeirCache\\Warming\\Warmer::reset()");

  /** When the job is due, in seconds, or false. */
  const dueAt = () => php(`return wp_next_scheduled('${JOB}')`);

  /** Requests wp-cron.php, which answers once it has run the job. WordPress's own jobs are dropped first. */
  async function cronByWeb() {
    await php(`$isOurs = fn ($jobs) => array_intersect_key($jobs, ['${JOB}' => true]);
      _set_cron_array(array_filter(array_map($isOurs, _get_cron_array())))`);
    await fromOrigin("/wp-cron.php");
  }

  /** Runs the job as WP-CLI would, after the PHP in `setUp`. Gives the paths that each call asked Weir to warm. */
  async function cronByCommand(setUp = "", constants = {}) {
    const calls = await php(
      `$calls = [];
      add_filter('http_request_args', function ($request) use (&$calls) {
        $calls[] = json_decode($request['body'])->urls;
        return $request;
      });
      ${setUp};
      wp_clear_scheduled_hook('${JOB}');
      do_action('${JOB}');
      return $calls`,
      constants,
    );
    return calls.map((urls) => urls.map((url) => url.replace(site.home, "")));
  }

  /** The HTML of the settings page, as an admin gets it. */
  async function settingsPage() {
    const cookie = await php(`$token = WP_Session_Tokens::get_instance(1)->create($until = time() + 3600);
      $value = fn ($scheme) => urlencode(wp_generate_auth_cookie(1, $until, $scheme, $token));
      return AUTH_COOKIE . '=' . $value('auth') . '; ' . LOGGED_IN_COOKIE . '=' . $value('logged_in')`);
    return (await fromOrigin("/wp-admin/options-general.php?page=weir-cache", { cookie })).text;
  }

  return { ...site, fromOrigin, startAfresh, dueAt, cronByWeb, cronByCommand, settingsPage };
}
