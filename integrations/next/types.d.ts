/** Weir's integration with Next.js, `weir/next`. It reads `WEIR_URL` and `WEIR_TOKEN` as the server starts. */

/** The part of `NextConfig` that is added to. */
export interface Config {
  cacheHandlers?: Record<string, string | undefined>;
  /** Next.js 15 has them here. */
  experimental?: { cacheHandlers?: Record<string, string | undefined> };
}

/**
 * Takes whatever `next.config` may export: an object, a promise of one, or a function that gives either.
 * Throws on a version of Next.js other than 15.2 to 15.5, and 16.
 */
export function withWeir<Args extends unknown[], Given extends object>(
  config: (...args: Args) => Given | Promise<Given>,
): (...args: Args) => Promise<Given>;
export function withWeir<Given extends object = Config>(config?: Given): Given;
