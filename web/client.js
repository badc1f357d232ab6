// <script async src="https://weir.example/api/client.js" data-shop="fern.myshopify.com"></script>
(() => {
  const script = /** @type {HTMLScriptElement} */ (document.currentScript);
  const { shop = window.Shopify?.shop ?? location.hostname, key, version } = script.dataset;
  const api = (/** @type {string} */ path) => new URL(path, script.src);
  const slot = `weir:${api(".").href}:${shop}:`;

  // Storage may be full, blocked or absent, and none of that may reach the page.
  const recall = (/** @type {string} */ name) => {
    try {
      return JSON.parse(localStorage.getItem(slot + name) ?? "null");
    } catch {
      return null;
    }
  };
  const remember = (/** @type {string} */ name, /** @type {unknown} */ value) => {
    try {
      localStorage.setItem(slot + name, JSON.stringify(value));
      return true;
    } catch {
      return false;
    }
  };

  /** @returns {Promise<Weir.Loaded>} */
  async function load() {
    const url = api("config");
    url.search = String(new URLSearchParams(key ? { shop, key } : { shop }));
    try {
      const response = await fetch(url, { credentials: "omit", signal: AbortSignal.timeout?.(5000) });
      // The shop is gone, or its key is: the saved config is no longer good.
      const isRefused = [401, 403, 404].includes(response.status);
      if (response.ok || isRefused) {
        const config = isRefused ? null : await response.json();
        remember("config", config);
        return { config, source: isRefused ? "none" : "network" };
      }
    } catch {}
    const config = recall("config");
    return { config, source: config === null ? "none" : "saved" };
  }

  function beat(/** @type {Weir.Config} */ config) {
    const now = Date.now();
    // Without storage it cannot know when it last sent one, so it sends none.
    if (Math.abs(now - Number(recall("beat"))) < 3e5 || !remember("beat", now)) return;
    const body = JSON.stringify({ shop, version, protections: config.protections, ...weir.report, timestamp: now });
    fetch(api("heartbeat"), { method: "POST", body, credentials: "omit", keepalive: true }).catch(() => {});
  }

  /** @type {Weir.Client} */
  const weir = {
    config: null,
    report: {},
    ready: load().then((loaded) => {
      const { config } = loaded;
      weir.config = config;
      dispatchEvent(new CustomEvent("weir:config", { detail: loaded }));
      // A moment later, so that the page can first say what it applied.
      if (config)
        setTimeout(
          () =>
            Promise.resolve(config)
              .then(beat)
              .catch(() => {}),
          200,
        );
      return loaded;
    }),
  };
  window.weir = weir;
})();
