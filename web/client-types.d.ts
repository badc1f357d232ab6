// Types for the storefront script. With the tag: /// <reference types="weir/client" />
// In a bundle: import { connect } from "weir/client";

/** What the tag's data attributes say, for the module. */
export interface Options {
  /** Weir's API, such as `https://weir.example/api`, or a path on the page's own host. */
  url: string | URL;
  /** Defaults to `Shopify.shop`, then to the page's host. With `""`, a read leaves it for an app proxy to add. */
  shop?: string | undefined;
  /** An API key for the read. */
  key?: string | undefined;
  /** Your script's version, for the heartbeat. */
  version?: string | undefined;
  /** Seconds. The saved config applies at once, and is checked behind if it is older than this. */
  maxAge?: number | undefined;
  /** Asks for the IP verdict in the same request. */
  checkIp?: boolean | undefined;
  /** Gets the events in place of `window`, where another app's Weir could be heard too. */
  target?: EventTarget | undefined;
}

/** Loads the shop's config in a browser. Listeners that are added straight after the call are in time. */
export function connect(options: Options): Weir.Client;

declare global {
  namespace Weir {
    /** The shop's config. Declare this interface again to give it your own fields. */
    interface Config {
      [field: string]: unknown;
    }

    /** Whether the config's IP rules let this visitor in. */
    interface Access {
      allowed: boolean;
      reason?: "blocked-ip" | "blocked-cidr" | "blocked-country";
      country?: string;
    }

    /** What an event and `ready` give. */
    interface Loaded {
      config: Config | null;
      /** `saved` is the last good config, from this browser's storage. `preview` comes only of a call to `preview`. */
      source: "network" | "saved" | "none" | "preview";
      /** There only if the IP check was asked for. Null if the verdict is unknown. */
      access?: Access | null;
    }

    interface Client {
      /** The config of the latest event. Null until it has loaded, and if there is none. */
      config: Config | null;
      /** That config's exact JSON, for numbers that JavaScript would round. */
      text: string | null;
      /** The IP verdict. Null if it is unknown, or was not asked for. */
      access: Access | null;
      /** Gives what the latest event gave, or waits for the first. It never rejects. The heartbeat reports what a `then` callback throws. */
      ready: Promise<Loaded>;
      /** Fields for the heartbeat, such as the `protections` that the page really applied. */
      report: Record<string, unknown>;
      /** Has the heartbeat say that applying the config failed. */
      fail(error: unknown): void;
      /** Has the heartbeat wait up to 5 s for this work, and report its failure. The result settles as the work does. */
      track<Result>(work: PromiseLike<Result>): Promise<Result>;
      /** Shows unsaved settings, by a `weir:config` event. Live ones are then ignored until the page is loaded again. */
      preview(draft: Config): void;
    }
  }

  interface Window {
    /** Set by the tag. The module returns its client instead. */
    weir: Weir.Client;
    Shopify?: { shop?: string };
  }

  interface WindowEventMap {
    "weir:config": CustomEvent<Weir.Loaded>;
    "weir:update": CustomEvent<Weir.Loaded>;
  }
}
