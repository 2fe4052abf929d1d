// The text around the map: the overview, the results of a search, the details of a router or link, and the legend.

const COSTLIEST_LINKS = 5;
const search = /** @type {HTMLInputElement} */ (byId("search"));

/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {SVGElement[]} shapes */
const icon = (shapes) => svg("svg", { viewBox: "-12 -12 24 24" }, ...shapes);

/** @param {string} grade */
const swatch = (grade) => icon([svg("path", { class: `link ${grade}`, d: "M-12 0h24" })]);

/** @param {Link} link */
const titleOf = (link) => endsOf(link).map(({ name }) => name).join(" – ");

/** @param {Link} link */
function costOf({ cost }) {
  if (cost === null) return UNMEASURED.legend;
  return cost < 1000 ? `${cost.toFixed(0)} µs` : `${(cost / 1000).toFixed(1)} ms`;
}

/** @type {(item: Router | Link, picture: SVGElement, title: string, note: string) => HTMLElement} */
function row(item, picture, title, note) {
  const button = html("button", "row", picture, html("bdi", "", title), html("span", "muted", note));
  button.addEventListener("click", () => {
    select(item);
    reveal(item);
  });
  return button;
}

/** @param {Router} router */
function routerRow(router) {
  return row(router, icon(shapesOf(router)), router.name, router.name === router.address ? "" : router.address);
}

/** @type {(link: Link, title?: string) => HTMLElement} */
const linkRow = (link, title = titleOf(link)) => row(link, swatch(gradeOf(link)), title, costOf(link));

/** @type {(title: string, rows: HTMLElement[]) => HTMLElement[]} */
const section = (title, rows) => (rows.length ? [html("h3", "", title), ...rows] : []);

/** @param {string[][]} rows The first cell of each is its heading. */
function table(rows) {
  const cells = rows.map((texts) => texts.map((text, column) => html(column ? "td" : "th", "", text)));
  return html("table", "", ...cells.map((inRow) => html("tr", "", ...inRow)));
}

function overview() {
  const poor = links.filter((link) => ["slow", "poor"].includes(gradeOf(link)));
  const costliest = poor.sort((a, b) => (b.cost ?? 0) - (a.cost ?? 0)).slice(0, COSTLIEST_LINKS);
  const byName = [...routers].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  return [
    html("h2", "", "Overview"),
    html("p", "muted", caption),
    ...section("Gateways", routers.filter(({ gateway }) => gateway).map(routerRow)),
    ...section("Warnings", routers.filter(hasWarning).map(routerRow)),
    ...section("No answer", routers.filter(({ answered }) => !answered).map(routerRow)),
    ...section("Costliest links", costliest.map((link) => linkRow(link))),
    ...section("All routers", byName.map(routerRow)),
  ];
}

/** @param {Router} router */
function routerDetails(router) {
  const roles = [router.gateway && "Gateway", router.origin && "Origin of this survey"].filter(Boolean);
  const warnings = [
    ...(router.answered ? [] : ["This router did not answer. It may be down, or run an older release."]),
    ...(router.count > 1 ? [`${router.count} routers have this address.`] : []),
    ...router.warnings,
  ];
  const cheapestFirst = linksOf(router).sort((a, b) => (a.cost ?? Number.MAX_VALUE) - (b.cost ?? Number.MAX_VALUE));
  return [
    html("h2", "", router.name),
    html("p", "muted", roles.join(" · ")),
    ...warnings.map((warning) => html("p", "warning", warning)),
    table([
      ["Address", router.address],
      ["Version", router.version ?? "-"],
      ["Prefixes", router.prefixes.join(", ") || "-"],
    ]),
    ...section("Links", cheapestFirst.map((link) => linkRow(link, otherEnd(link, router).name))),
  ];
}

/** @param {Link} link */
function linkDetails(link) {
  const rows = ["Interface", "Loss", "Rate", "Signal", "Airtime"].map((title, index) => {
    const cells = [link.forward[index], link.backward[index]];
    return [title, ...(title === "Airtime" ? cells.map((cell) => cell.replace("us", "µs")) : cells)];
  });
  return [
    html("h2", "", titleOf(link)),
    table([["Sender", ...endsOf(link).map(({ name }) => name)], ...rows]),
    ...section("Routers", endsOf(link).map(routerRow)),
  ];
}

/** @type {(content: HTMLElement[], open: boolean) => void} */
function show(content, open) {
  byId("details").replaceChildren(...content);
  byId("panel").classList.toggle("open", open);
  byId("panel").scrollTop = 0;
}

/** @param {Router | Link | null} item */
function select(item) {
  if (!item) {
    search.value = "";
    show(overview(), false);
    emphasize(null, null);
  } else if ("address" in item) {
    show(routerDetails(item), true);
    emphasize(item, [item, ...linksOf(item), ...linksOf(item).flatMap(endsOf)]);
  } else {
    show(linkDetails(item), true);
    emphasize(item, [item, ...endsOf(item)]);
  }
}

/** Returns the routers that the search box matches, with exact matches first. */
function matches() {
  const query = search.value.trim().toLowerCase();
  /** @param {Router} router */
  const textsOf = (router) => [router.name, router.address, ...router.prefixes].map((text) => text.toLowerCase());
  const found = routers.filter((router) => query && textsOf(router).some((text) => text.includes(query)));
  return found.sort((a, b) => +textsOf(b).includes(query) - +textsOf(a).includes(query));
}

search.addEventListener("input", () => {
  if (!search.value) return select(null);
  const found = matches();
  show([html("h2", "", `${counted(found.length, "router")} found`), ...found.map(routerRow)], true);
  emphasize(null, found);
  fit();
});

search.addEventListener("keydown", (event) => {
  const best = event.key === "Enter" && matches()[0];
  if (!best) return;
  // This puts a phone's keyboard away.
  search.blur();
  select(best);
  reveal(best);
});

document.addEventListener("keydown", (event) => event.key === "Escape" && select(null));
byId("close").addEventListener("click", () => select(null));
byId("list").addEventListener("click", () => {
  select(null);
  show(overview(), true);
});

const routerCount = routers.reduce((sum, { count }) => sum + (count || 1), 0);
byId("summary").textContent = `${counted(routerCount, "router")}, ${counted(links.length, "link")}`;
byId("costs").append(...[...GRADES, UNMEASURED].map(({ name, legend }) => html("li", "", swatch(name), legend)));
select(null);
