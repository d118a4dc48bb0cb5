// The campaign page's sorting, filters and map. All that it knows, it reads from the page, which is whole without it.
"use strict";

const ROWS_AT_ONCE = 100;
const MOST_LABELS = 60;
const SMALLEST_SEEN_PX = 7;
const MARGIN_PX = 36;
const GRATICULE_STEP_PX = 90;
const LEAST_BAR_PX = 50;
const LABEL_LETTER_PX = 7;
const LABEL_HEIGHT_PX = 13;
const DRAG_PX = 4;
const KM_PER_DEGREE = 111.2;
const SCALE_LIMITS = [0.5, 2e7]; // pixels for a degree of latitude

const byId = (id) => document.getElementById(id);
const table = byId("lines");
const form = byId("filters");
const svg = byId("footprints");

// The table

const lines = [...table.tBodies[0].rows].map((row) => ({
  row,
  id: row.id,
  name: row.cells[1].firstChild.textContent,
  day: row.querySelector("time")?.textContent.slice(0, 10) ?? "",
  state: row.cells[2].textContent,
  verdict: row.cells[3].querySelector(".tag")?.textContent ?? "",
  words: [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase(),
}));
const lineOf = new Map(lines.map((line) => [line.id, line]));
let matching = lines;
let shownRows = ROWS_AT_ONCE;

function isWanted(line) {
  const { text, state, verdict, start, end } = form.elements;
  return (
    text.value.toLowerCase().split(/\s+/).every((word) => line.words.includes(word)) &&
    (!state.value || line.state === state.value) &&
    (!verdict.value || line.verdict === verdict.value) &&
    (!start.value || line.day >= start.value) &&
    (!end.value || (line.day !== "" && line.day <= end.value))
  );
}

function showRows() {
  const listed = form.elements.mapped.checked ? matching.filter((line) => line.isInView) : matching;
  table.tBodies[0].replaceChildren(...listed.slice(0, shownRows).map((line) => line.row));
  const shown = listed.length > shownRows ? `; the first ${shownRows} are shown` : "";
  byId("count").textContent = `${listed.length} of ${lines.length} match${shown}.`;
  byId("more").hidden = !shown;
}

function filter() {
  matching = lines.filter(isWanted);
  shownRows = ROWS_AT_ONCE;
  if (svg && !form.elements.mapped.checked) fit();
  if (svg) draw();
  showRows();
}

/** What a line is sorted by under a heading; NaN if it has no such value. */
function sortKey(line, heading) {
  const kind = heading.dataset.sort;
  if (kind === "name") return line.name;
  if (kind === "number") return line.verdict ? parseFloat(line.row.cells[heading.cellIndex].textContent) : NaN;
  return line[kind] ? [...form.elements[kind].options].findIndex((option) => option.value === line[kind]) : NaN;
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keys = new Map(lines.map((line) => [line, sortKey(line, heading)]));
  lines.sort((first, second) => {
    const [a, b] = [keys.get(first), keys.get(second)];
    return Number.isNaN(a) - Number.isNaN(b) || sign * ((a > b) - (a < b));
  });
  matching = lines.filter(isWanted);
  showRows();
}

/** A report links back to its own row, which may lie beyond those shown. */
function revealLinked() {
  const line = lineOf.get(location.hash.slice(1));
  if (!line || !matching.includes(line)) return;
  shownRows = Math.max(shownRows, matching.indexOf(line) + 1);
  showRows();
  point(line);
  line.row.scrollIntoView({ block: "center" });
}

let pointed = null;

function point(line) {
  for (const element of [pointed?.row, pointed?.link]) element?.classList.remove("pointed");
  pointed = line;
  for (const element of [line?.row, line?.link]) element?.classList.add("pointed");
}

// The map: equirectangular, and true to scale at its middle latitude

const view = { longitude: 0, latitude: 0, scale: 1 };
const squeeze = () => Math.max(Math.cos((view.latitude * Math.PI) / 180), 0.05);

function extent(boxes) {
  const ends = (at, end) => boxes.reduce((found, box) => end(found, box[at]), boxes[0][at]);
  return [ends(0, Math.min), ends(1, Math.min), ends(2, Math.max), ends(3, Math.max)];
}

function readFootprints() {
  const placed = [...byId("shapes").children].map((link) => {
    const rings = link.lastChild.getAttribute("d").split("M").slice(1);
    const points = rings.map((ring) => ring.slice(0, -1).split(" ").map((pair) => pair.split(",").map(Number)));
    return Object.assign(lineOf.get(link.getAttribute("href").split("/")[0]), { link, rings: points });
  });
  // The map is cut in the widest gap between longitudes, which need not be at the antimeridian.
  const degrees = [...new Set(placed.flatMap((line) => line.rings.flat().map(([x]) => Math.floor(x))))].sort((a, b) => a - b);
  const gaps = degrees.map((degree, at) => (degree - degrees.at(at - 1) + 360) % 360);
  const west = degrees[gaps.indexOf(Math.max(...gaps))];
  for (const line of placed) {
    line.rings = line.rings.map((ring) => ring.map(([x, y]) => [x < west ? x + 360 : x, y]));
    line.box = extent(line.rings.flat().map(([x, y]) => [x, y, x, y]));
  }
}

function setScale(scale) {
  view.scale = Math.min(Math.max(scale, SCALE_LIMITS[0]), SCALE_LIMITS[1]);
}

function fit() {
  const boxes = matching.filter((line) => line.box).map((line) => line.box);
  if (!boxes.length) return;
  const [west, south, east, north] = extent(boxes);
  Object.assign(view, { longitude: (west + east) / 2, latitude: (south + north) / 2 });
  const across = (svg.clientWidth - 2 * MARGIN_PX) / ((east - west) * squeeze());
  setScale(Math.min(across, (svg.clientHeight - 2 * MARGIN_PX) / (north - south)));
}

const toX = (longitude) => (longitude - view.longitude) * view.scale * squeeze() + svg.viewBox.baseVal.width / 2;
const toY = (latitude) => (view.latitude - latitude) * view.scale + svg.viewBox.baseVal.height / 2;

function element(name, attributes, text = "") {
  const made = document.createElementNS(svg.namespaceURI, name);
  for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
  made.textContent = text;
  return made;
}

/** The smallest of 1, 2 and 5 times a power of ten that is at least `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((digit) => digit * power).find((step) => step >= least);
}

function degreeMarks(middle, pixels, scale, sides, limit) {
  const step = roundStep(GRATICULE_STEP_PX / scale);
  const decimals = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  const reach = pixels / 2 / scale;
  const marks = [];
  for (let count = Math.ceil((middle - reach) / step); count * step <= middle + reach; count++) {
    const wrapped = ((((count * step + 180) % 360) + 360) % 360) - 180;
    const label = `${Math.abs(wrapped).toFixed(decimals)}° ${sides[Number(wrapped < 0)]}`;
    if (Math.abs(count * step) <= limit) marks.push([count * step, label]);
  }
  return marks;
}

function drawGraticule(width, height) {
  const meridians = degreeMarks(view.longitude, width, view.scale * squeeze(), "EW", Infinity).flatMap(([at, label]) => [
    element("path", { class: "graticule", d: `M${toX(at)},0V${height}` }),
    element("text", { x: toX(at), y: height - 5, "text-anchor": "middle" }, label),
  ]);
  const parallels = degreeMarks(view.latitude, height, view.scale, "NS", 90).flatMap(([at, label]) => [
    element("path", { class: "graticule", d: `M0,${toY(at)}H${width}` }),
    element("text", { x: 4, y: toY(at) - 3 }, label),
  ]);
  const km = roundStep((LEAST_BAR_PX / view.scale) * KM_PER_DEGREE);
  const length = km >= 1 ? `${km} km` : `${Number((1000 * km).toPrecision(1))} m`;
  byId("graticule").replaceChildren(
    ...meridians,
    ...parallels,
    element("path", { id: "bar", d: `M${width - 12},20v5h${(-km / KM_PER_DEGREE) * view.scale}v-5`, fill: "none", stroke: "#1c2126" }),
    element("text", { id: "bar-length", x: width - 14, y: 17, "text-anchor": "end" }, length),
  );
}

/** Labels go to the lines that come first in the table, and never over one another. */
function drawLabels(inView, width, height) {
  const bar = { x: width, y: LABEL_HEIGHT_PX + 6, half: 2.5 * LEAST_BAR_PX };
  const placed = [bar];
  for (const { name, box } of inView) {
    const half = (name.length * LABEL_LETTER_PX) / 2;
    const x = Math.min(Math.max(toX((box[0] + box[2]) / 2), half), width - half);
    const isFree = (y) => placed.every((at) => Math.abs(at.y - y) >= LABEL_HEIGHT_PX || Math.abs(at.x - x) >= at.half + half);
    const [top, bottom] = [toY(box[3]), toY(box[1])];
    const places = [top - 7, bottom + LABEL_HEIGHT_PX + 3, ...[0.5, 0.25, 0.75].map((share) => top + share * (bottom - top))];
    const y = places.find((at) => at > LABEL_HEIGHT_PX && at < height - LABEL_HEIGHT_PX && isFree(at));
    if (y !== undefined) placed.push({ name, x, y, half });
    if (placed.length > MOST_LABELS) break;
  }
  const labels = placed.slice(1).map(({ name, x, y }) => element("text", { class: "label", x, y, "text-anchor": "middle" }, name));
  byId("labels").replaceChildren(...labels);
}

function draw() {
  const [width, height] = [svg.clientWidth, svg.clientHeight];
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  for (const line of lines) line.isInView = false;
  for (const line of matching.filter((each) => each.box)) {
    const [left, bottom, right, top] = [toX(line.box[0]), toY(line.box[1]), toX(line.box[2]), toY(line.box[3])];
    line.isInView = right >= 0 && left <= width && bottom >= 0 && top <= height;
    if (!line.isInView) continue;
    const isDot = Math.max(right - left, bottom - top) < SMALLEST_SEEN_PX;
    const dot = `M${(left + right) / 2 - 4},${(top + bottom) / 2}a4,4 0 1 0 8,0a4,4 0 1 0 -8,0`;
    const outline = (ring) => `M${ring.map(([x, y]) => `${toX(x).toFixed(1)},${toY(y).toFixed(1)}`).join(" ")}Z`;
    line.link.lastChild.setAttribute("d", isDot ? dot : line.rings.map(outline).join(""));
  }
  const inView = matching.filter((line) => line.isInView);
  byId("shapes").replaceChildren(...inView.map((line) => line.link).reverse()); // the table's first lies on top
  drawGraticule(width, height);
  drawLabels(inView, width, height);
}

function viewChanged() {
  draw();
  if (form.elements.mapped.checked) showRows();
}

function moveBy(right, down) {
  view.longitude += right / (view.scale * squeeze());
  view.latitude = Math.min(Math.max(view.latitude - down / view.scale, -90), 90);
}

/** The place that lies so many pixels from the middle stays where it is. */
function zoom(factor, right = 0, down = 0) {
  moveBy(right, down);
  setScale(view.scale * factor);
  moveBy(-right, -down);
  viewChanged();
}

function listenToMap() {
  let dragged = 0;
  svg.addEventListener("dragstart", (event) => event.preventDefault());
  svg.addEventListener("pointerdown", () => (dragged = 0));
  svg.addEventListener("pointermove", (event) => {
    if (!event.buttons) return point(lineOf.get(event.target.closest("a")?.getAttribute("href").split("/")[0]));
    dragged += Math.hypot(event.movementX, event.movementY);
    if (dragged < DRAG_PX) return;
    moveBy(-event.movementX, -event.movementY);
    viewChanged();
  });
  svg.addEventListener("click", (event) => dragged >= DRAG_PX && event.preventDefault());
  svg.addEventListener("wheel", (event) => {
    event.preventDefault();
    const box = svg.getBoundingClientRect();
    zoom(event.deltaY < 0 ? 1.4 : 1 / 1.4, event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2);
  });
  byId("closer").addEventListener("click", () => zoom(2));
  byId("further").addEventListener("click", () => zoom(0.5));
  byId("fit").addEventListener("click", () => (fit(), viewChanged()));
  addEventListener("resize", viewChanged);
}

// Start

for (const heading of table.querySelectorAll("th[data-sort]")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  heading.addEventListener("click", () => sortBy(heading));
}
for (const tools of [form, ...document.querySelectorAll(".tools")]) tools.hidden = false;
form.addEventListener("input", filter);
form.addEventListener("reset", () => setTimeout(filter));
form.addEventListener("submit", (event) => event.preventDefault());
byId("more").addEventListener("click", () => ((shownRows *= 4), showRows()));
table.addEventListener("pointermove", (event) => point(lineOf.get(event.target.closest("tr")?.id)));
addEventListener("hashchange", revealLinked);
addEventListener("pageshow", () => (filter(), revealLinked())); // after the browser has restored the filters
if (svg) {
  readFootprints();
  byId("shapes").removeAttribute("transform");
  listenToMap();
}
filter();
table.classList.add("ready");
