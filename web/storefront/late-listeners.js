// A saved config is announced as soon as the tag has run, which is often before the page's later scripts listen.
// Holding the event back for them would make every page wait for its slowest script.

/** A listener that adds another each time it is called would otherwise be served for ever. */
const MOST_LISTENERS = 50;

/**
 * Until the page has loaded, calls `repeatFor` with a target of its own for each new `weir:config` listener on `window`.
 *
 * Browsers do not say when a listener is added, so this stands in front of `addEventListener` for that time.
 * It sits on `Window.prototype`, which has no such method of its own: nothing is replaced, and a library that wraps
 * the real method, before or after, still sees every call.
 * @param {(target: EventTarget) => void} repeatFor
 */
export function serveLateListeners(repeatFor) {
  const known = new Set();
  addEventListener("load", () => Reflect.deleteProperty(Window.prototype, "addEventListener"));
  /** @this {Window} @param {Parameters<EventTarget["addEventListener"]>} given */
  Window.prototype.addEventListener = function (...given) {
    EventTarget.prototype.addEventListener.apply(this, given);
    const [type, listener] = given;
    if (type !== "weir:config" || known.has(listener) || known.size >= MOST_LISTENERS) return;
    known.add(listener);
    const target = new EventTarget();
    target.addEventListener(...given);
    repeatFor(target);
  };
}
