// What wasm-bindgen makes of the crate's exports, as far as entry.js uses them.
export interface Handlers {
  fetch(request: Request, env: unknown, ctx: unknown): Response | Promise<Response>;
  scheduled(event: unknown, env: unknown, ctx: unknown): Promise<void>;
}

export const fetch: Handlers["fetch"];
export const scheduled: Handlers["scheduled"];
export function repeat(url: string, now: number, request: Request): Response | undefined | false;
export function rehearse_logic(): void;
/** From rehearsal.js, which the build adds. */
export function rehearse(): Promise<void>;
export function pulse(): number | undefined;

export function __worker_init_state(): { criticalError: boolean; instanceId: number };
export function __wbg_reset_state(): void;

export class Gate {
  constructor(state: unknown, env: unknown);
  fetch(request: Request): Promise<Response>;
}
export class Meter extends Gate {}
