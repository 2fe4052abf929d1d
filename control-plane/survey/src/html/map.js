// Draws the map. Zooming moves the routers apart, while markers and names keep a readable size.

const MAX_SCALE = 6;
const MAX_FITTED_SCALE = 4;
const READING_SCALE = 1.3;

const map = byId("map");
/** A router appears at its position times the scale, plus the offset. */
const view = { x: 0, y: 0, scale: 1, fitted: true };
/** @type {{selected: Router | Link | null, lit: ?Set<Router | Link>}} */
const emphasis = { selected: null, lit: null };

// The layout is wide, so an upright screen gets it turned.
if (map.clientHeight > map.clientWidth) {
  for (const router of routers) [router.x, router.y] = [router.y, router.x];
}
const [xs, ys] = [routers.map(({ x }) => x), routers.map(({ y }) => y)];
const extent = { width: Math.max(0, ...xs), height: Math.max(0, ...ys) };

const markers = routers.map((router) => {
  const halo = svg("circle", { class: "halo", r: "14" });
  const marker = svg("g", { "data-address": router.address }, halo, ...shapesOf(router));
  const label = svg("text", { "text-anchor": "middle" }, shortened(router.name));
  const isMarked = router.origin || router.gateway || !router.answered || hasWarning(router);
  byId("routers")[isMarked ? "append" : "prepend"](marker);
  byId("labels").append(label);
  const neighbors = linksOf(router).map((link) => otherEnd(link, router));
  const sides = clearestSides(router, neighbors);
  return { router, marker, label, isMarked, sides, width: 0, degree: neighbors.length };
});
// Measuring only after all are added makes the browser lay out the page once.
for (const item of markers) item.width = /** @type {SVGTextElement} */ (item.label).getComputedTextLength() + 6;

/** @type {Map<string, number>} */
const linksSoFar = new Map();
const curves = links.map((link) => {
  // Further links between the same routers bend to alternate sides.
  const pair = [link.source, link.target].sort((a, b) => a - b);
  const earlier = linksSoFar.get(pair.join()) ?? 0;
  linksSoFar.set(pair.join(), earlier + 1);
  const [from, to] = pair.map((index) => routers[index]);
  const bend = (Math.ceil(earlier / 2) * (earlier % 2 ? 0.3 : -0.3) * hopLength) / (distance(from, to) || 1);
  const control = { x: (from.x + to.x) / 2 + (to.y - from.y) * bend, y: (from.y + to.y) / 2 - (to.x - from.x) * bend };
  const path = svg("path", { class: `link ${gradeOf(link)}` });
  byId("links").append(path);
  return { link, path, from, control, to };
});

/** The scale at which the shapes were last placed. Panning alone moves them as one. */
let drawnScale = NaN;

function draw() {
  view.x = clamp(view.x, 40 - extent.width * view.scale, map.clientWidth - 40);
  view.y = clamp(view.y, 40 - extent.height * view.scale, map.clientHeight - 40);
  byId("world").setAttribute("transform", `translate(${view.x} ${view.y})`);
  if (drawnScale === view.scale) return;
  drawnScale = view.scale;
  const size = clamp(Math.sqrt(view.scale * 1.3), 0.4, 1.3);
  /** @param {Point} point */
  const at = ({ x, y }) => `${x * view.scale} ${y * view.scale}`;
  map.style.setProperty("--size", `${size}`);
  for (const { path, from, control, to } of curves) path.setAttribute("d", `M${at(from)}Q${at(control)} ${at(to)}`);
  for (const { router, marker, isMarked } of markers) {
    marker.setAttribute("transform", `translate(${at(router)}) scale(${isMarked ? Math.max(size, 0.75) : size})`);
  }
  drawLabels(size);
}

/** @param {number} size The magnification of the markers. */
function drawLabels(size) {
  /** @param {Router} router */
  const rank = (router) => {
    if (router === emphasis.selected) return 3;
    return emphasis.lit?.has(router) ? 2 : Number(router.origin || router.gateway);
  };
  const ordered = [...markers].sort(
    (a, b) => rank(b.router) - rank(a.router) || +b.isMarked - +a.isMarked || b.degree - a.degree,
  );
  const wanted = ordered.map(({ router, width, sides, isMarked }) => {
    const isRinged = router.origin || router === emphasis.selected;
    const radius = isMarked || isRinged ? (isRinged ? 13 : 8) * Math.max(size, 0.75) : 5 * size;
    return { x: router.x * view.scale, y: router.y * view.scale, radius, width, sides, important: rank(router) > 0 };
  });
  // When the whole mesh is in view, no name may run off the screen.
  const margin = view.fitted ? view.x : Infinity;
  placeLabels(wanted, { left: -margin, right: extent.width * view.scale + margin }).forEach((box, index) => {
    const { label } = ordered[index];
    label.style.display = box ? "" : "none";
    if (box) label.setAttribute("transform", `translate(${box.x + box.width / 2} ${box.y + 12})`);
  });
}

function redraw() {
  drawnScale = NaN;
  draw();
}

function fittingScale() {
  const [width, height] = [map.clientWidth * 0.88, map.clientHeight * 0.86];
  return clamp(Math.min(width / (extent.width || 1), height / (extent.height || 1)), 0.001, MAX_FITTED_SCALE);
}

const middle = () => ({ x: map.clientWidth / 2, y: map.clientHeight / 2 });

/** @type {(point: Point, scale: number, fitted?: boolean) => void} */
function centerOn({ x, y }, scale, fitted = false) {
  Object.assign(view, { x: middle().x - x * scale, y: middle().y - y * scale, scale, fitted });
  redraw();
}

function fit() {
  centerOn({ x: extent.width / 2, y: extent.height / 2 }, fittingScale(), true);
}

/** @type {(dx: number, dy: number) => void} */
function pan(dx, dy) {
  Object.assign(view, { x: view.x + dx, y: view.y + dy, fitted: false });
  draw();
}

/**
 * Zooms so that what is under `point` stays there.
 * @param {number} factor
 * @param {Point} point
 */
function zoom(factor, point = middle()) {
  const scale = clamp(view.scale * factor, fittingScale() / 2, MAX_SCALE);
  const shrink = 1 - scale / view.scale;
  view.scale = scale;
  pan((point.x - view.x) * shrink, (point.y - view.y) * shrink);
}

/**
 * Centers a router or a link, close enough to read the names around it.
 * @param {Router | Link} item
 */
function reveal(item) {
  const [a, b] = "address" in item ? [item, item] : endsOf(item);
  const bothEndsFit = (0.6 * Math.min(map.clientWidth, map.clientHeight)) / distance(a, b);
  const reading = map.clientWidth < 500 ? 0.7 * READING_SCALE : READING_SCALE;
  centerOn({ x: (a.x + b.x) / 2, y: (a.y + b.y) / 2 }, Math.min(Math.max(view.scale, reading), bothEndsFit));
}

/**
 * Marks `selected`, and fades everything but `lit`.
 * @param {Router | Link | null} selected
 * @param {?(Router | Link)[]} lit
 */
function emphasize(selected, lit) {
  Object.assign(emphasis, { selected, lit: lit && new Set(lit) });
  /** @type {(element: Element, item: Router | Link) => void} */
  const style = (element, item) => {
    element.classList.toggle("selected", item === selected);
    element.classList.toggle("faded", emphasis.lit?.has(item) === false);
  };
  for (const { link, path } of curves) style(path, link);
  for (const { router, marker, label } of markers) for (const element of [marker, label]) style(element, router);
  redraw();
}

/** @type {(point: Point, curve: {from: Point, control: Point, to: Point}) => number} */
function distanceToCurve(point, { from, control, to }) {
  // The control point lies beside the middle, so the projection on the chord is close to the nearest point.
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const t = clamp(((point.x - from.x) * dx + (point.y - from.y) * dy) / (dx * dx + dy * dy || 1), 0, 1);
  /** @param {"x" | "y"} axis */
  const along = (axis) => (1 - t) ** 2 * from[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * to[axis];
  return distance(point, { x: along("x"), y: along("y") });
}

/**
 * Returns the nearest router within `reach` pixels of a point on the screen, or else the router whose name is
 * there, or else the nearest link.
 * @type {(point: Point, reach: number) => Router | Link | null}
 */
function itemAt({ x, y }, reach) {
  const point = { x: (x - view.x) / view.scale, y: (y - view.y) / view.scale };
  /** @type {<T>(items: T[], measure: (item: T) => number) => T | undefined} */
  const nearest = (items, measure) =>
    items.filter((item) => measure(item) * view.scale <= reach).sort((a, b) => measure(a) - measure(b))[0];
  const { left, top } = map.getBoundingClientRect();
  const under = document.elementFromPoint(left + x, top + y);
  const named = markers.find(({ label }) => label === under)?.router;
  const router = nearest(routers, (router) => distance(point, router)) ?? named;
  return router ?? nearest(curves, (curve) => distanceToCurve(point, curve))?.link ?? null;
}

fit();
new ResizeObserver(() => view.fitted && fit()).observe(map.parentElement ?? map);

