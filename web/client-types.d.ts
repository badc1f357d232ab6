// Types for the storefront script. In an app: /// <reference types="weir/client" />
declare namespace Weir {
  /** The shop's config. Declare this interface again to give it your own fields. */
  interface Config {
    [field: string]: unknown;
  }

  interface Loaded {
    config: Config | null;
    /** `saved` is the last good config, used because the network failed. */
    source: "network" | "saved" | "none";
  }

  interface Client {
    /** Null until it has loaded, and if there is none. */
    config: Config | null;
    /** Never rejects. */
    ready: Promise<Loaded>;
    /** Fields for the heartbeat, such as the `protections` that the page really applied. */
    report: Record<string, unknown>;
  }
}

interface Window {
  weir: Weir.Client;
  Shopify?: { shop?: string };
}

interface WindowEventMap {
  "weir:config": CustomEvent<Weir.Loaded>;
}
