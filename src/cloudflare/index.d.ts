// The module that worker-build writes, as far as entry.js uses it.
type Invocation = { env: unknown; ctx: unknown };

export interface Handlers {
  fetch(request: Request, env: unknown, ctx: unknown): Response | Promise<Response>;
  scheduled(event: unknown, env: unknown, ctx: unknown): Promise<void>;
}

export class Gate {}
export class Meter {}

export default class Weir {
  repeat(this: void, url: string, now: number, request: Request): Response | undefined;
  fetch(this: Invocation, request: Request): Response | Promise<Response>;
  scheduled(this: Invocation, event: unknown): Promise<void>;
}
