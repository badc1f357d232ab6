// A saved config is announced as soon as the tag has run, which is often before the page's later scripts listen.
// Holding the event back for them would make every page wait for its slowest script.

/** A listener that adds another each time it is called would otherwise be served for ever. */
const MOST_LISTENERS = 50;

/**
 * Until the page has loaded, calls `repeatFor` with a target of its own for each new `weir:config` listener on `window`.
 *
 * Browsers do not say when a listener is added, so this stands in front of `addEventListener` for that time.
 * It sits on `Window.prototype`, which has no such method unless the page or another tag has put one there.
 * Each call is passed on to that method, or else to the one on `EventTarget.prototype`, so other wrappers see it too.
 * @param {(target: EventTarget) => void} repeatFor
 */
export function serveLateListeners(repeatFor) {
  const { prototype } = Window;
  const previous = Object.getOwnPropertyDescriptor(prototype, "addEventListener")?.value;
  const known = new Set();
  let hasLoaded = false;

  /** Puts back what was there. While another wrapper is in front, this one has to stay, and only passes calls on. */
  function leave() {
    hasLoaded = true;
    if (prototype.addEventListener !== wrapper) return;
    if (previous) prototype.addEventListener = previous;
    else Reflect.deleteProperty(prototype, "addEventListener");
  }

  /** @this {Window} @param {Parameters<EventTarget["addEventListener"]>} given */
  function wrapper(...given) {
    (previous ?? EventTarget.prototype.addEventListener).apply(this, given);
    if (hasLoaded) return leave();
    const [type, listener, options] = given;
    if (type !== "weir:config" || known.has(listener) || known.size >= MOST_LISTENERS) return;
    known.add(listener);
    const target = new EventTarget();
    // The repeat is the one call of a listener with `once`.
    if (Object(options).once)
      target.addEventListener(
        type,
        () => window.removeEventListener(type, /** @type {EventListener} */ (listener), options),
        options,
      );
    target.addEventListener(...given);
    repeatFor(target);
  }

  addEventListener("load", leave);
  prototype.addEventListener = wrapper;
}
