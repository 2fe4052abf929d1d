// The survey's data, and helpers for the other parts. Text enters the page only as text nodes, never as markup.

/**
 * @typedef {{x: number, y: number}} Point
 *
 * @typedef {object} Router
 * @property {string} address
 * @property {string} name The address, if the router has no name.
 * @property {?string} version
 * @property {string[]} prefixes
 * @property {string[]} warnings
 * @property {number} count How many routers have this address.
 * @property {boolean} answered
 * @property {boolean} gateway
 * @property {boolean} origin
 * @property {number} x
 * @property {number} y
 *
 * @typedef {object} Link
 * @property {number} source An index into the routers.
 * @property {number} target
 * @property {?number} cost The cost of the worse direction, in microseconds.
 * @property {string[]} forward The interface, loss, rate, signal and cost.
 * @property {string[]} backward
 */

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {{caption: string, hopLength: number, routers: Router[], links: Link[]}} */
const { caption, hopLength, routers, links } = JSON.parse(byId("data").textContent ?? "");

/** The classes of cost. A clean 54 Mbit/s link, at 220 µs, is a good one. */
const GRADES = [
  { name: "fast", below: 100, legend: "under 100 µs" },
  { name: "good", below: 500, legend: "under 500 µs" },
  { name: "slow", below: 2000, legend: "under 2 ms" },
  { name: "poor", below: Infinity, legend: "2 ms or more" },
];
const UNMEASURED = { name: "unmeasured", legend: "unknown" };

/** @param {Link} link */
const gradeOf = ({ cost }) => (GRADES.find(({ below }) => cost !== null && cost < below) ?? UNMEASURED).name;

/** @param {Link} link */
const endsOf = (link) => [routers[link.source], routers[link.target]];

/** @type {(link: Link, router: Router) => Router} */
const otherEnd = (link, router) => routers[routers[link.source] === router ? link.target : link.source];

/** @param {Router} router */
const linksOf = (router) => links.filter((link) => routers[link.source] === router || routers[link.target] === router);

/** @param {Router} router */
const hasWarning = (router) => router.warnings.length > 0 || router.count > 1;

/** @type {(value: number, least: number, most: number) => number} */
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

/** @type {(a: Point, b: Point) => number} */
const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes: Record<string, string>, ...children: (Node | string)[]) => SVGElement} */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/**
 * Returns the shapes that mark a router. The first takes the center, and any others become badges beside it.
 * @param {Router} router
 */
function shapesOf(router) {
  const marks = { gateway: router.gateway, unanswered: !router.answered, warning: hasWarning(router) };
  const [main = "router", ...badges] = Object.entries(marks).filter(([, applies]) => applies).map(([name]) => name);
  return [
    ...(router.origin ? [svg("use", { href: "#origin" })] : []),
    svg("use", { href: `#${main}` }),
    ...badges.map((name, i) => svg("use", { href: `#${name}`, transform: `translate(${i ? -7 : 7} -7) scale(.7)` })),
  ];
}

