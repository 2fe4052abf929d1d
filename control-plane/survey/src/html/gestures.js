// Turns the mouse, fingers, keys and buttons into movements of the map.

const ZOOM_STEP = 1.6;
/** A press that moves fewer pixels than this is a click. */
const CLICK_SLOP = 6;

/** @type {Map<number, Point>} */
const pointers = new Map();
/**
 * Where the press began, for as long as it may still be a click.
 * @type {?Point}
 */
let press = null;

/** @param {MouseEvent} event */
function pointOf(event) {
  const { left, top } = map.getBoundingClientRect();
  return { x: event.clientX - left, y: event.clientY - top };
}

/** @param {PointerEvent} event */
const itemUnder = (event) => itemAt(pointOf(event), event.pointerType === "touch" ? 18 : 10);

map.addEventListener("pointerdown", (event) => {
  if (event.button !== 0) return;
  map.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, pointOf(event));
  press = pointers.size === 1 ? pointOf(event) : null;
});

map.addEventListener("pointermove", (event) => {
  const [before, now] = [pointers.get(event.pointerId), pointOf(event)];
  if (!before) {
    map.classList.toggle("pointing", itemUnder(event) !== null);
    return;
  }
  if (press && distance(press, now) < CLICK_SLOP) return;
  press = null;
  pointers.set(event.pointerId, now);
  const other = [...pointers.values()].find((point) => point !== now);
  if (other) {
    const between = { x: (before.x + other.x) / 2, y: (before.y + other.y) / 2 };
    zoom(distance(now, other) / (distance(before, other) || 1), between);
  }
  pan((now.x - before.x) / pointers.size, (now.y - before.y) / pointers.size);
});

map.addEventListener("pointerup", (event) => {
  if (!pointers.delete(event.pointerId) || !press) return;
  const item = itemUnder(event);
  select(item);
  // On a phone the details take part of the map's room, and a finger needs the routers further apart.
  if (item && (event.pointerType === "touch" || press.y > map.clientHeight)) reveal(item);
  press = null;
});

map.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

// The click that follows a tap would land on the details, which have opened under the finger.
map.addEventListener("touchend", (event) => event.cancelable && event.preventDefault());

map.addEventListener(
  "wheel",
  (event) => {
    event.preventDefault();
    const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : event.deltaY * 30;
    // A pinch on a touchpad arrives as small turns of the wheel with the control key.
    zoom(Math.exp(clamp(-pixels * (event.ctrlKey ? 0.01 : 0.002), -0.7, 0.7)), pointOf(event));
  },
  { passive: false },
);

/** @type {Record<string, () => void>} */
const KEYS = {
  ArrowLeft: () => pan(60, 0),
  ArrowRight: () => pan(-60, 0),
  ArrowUp: () => pan(0, 60),
  ArrowDown: () => pan(0, -60),
  "+": () => zoom(ZOOM_STEP),
  "=": () => zoom(ZOOM_STEP),
  "-": () => zoom(1 / ZOOM_STEP),
};
map.addEventListener("keydown", (event) => {
  if (!event.ctrlKey && !event.metaKey) KEYS[event.key]?.();
});

byId("zoom-in").addEventListener("click", KEYS["+"]);
byId("zoom-out").addEventListener("click", KEYS["-"]);
byId("fit").addEventListener("click", fit);

