// What every part of the page shares. Users' text enters it only as text, and never enters Bokeh.

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function swatch(colour, tag = "i") {
  const element = make(tag, { className: "swatch" });
  element.style.background = colour;
  return element;
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** To some significant digits; a whole number stays whole. */
export const brief = (value, digits = 5) => String(Number.isInteger(value) ? value : +value.toPrecision(digits));

export const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export const numbers = (values) => Float64Array.from(values, (value) => value ?? NaN);

const MOST_PICKED_BYTES = 45e6; // what the server takes, once encoded
let start = null; // of the server that this page came from
let isStale = false;

/** Shows a line at the top, or hides it. That of a restarted server stays. */
export function complain(problem) {
  if (isStale) return;
  if ((isStale = Boolean(problem?.isStale))) document.body.classList.add("stale");
  byId("problem-text").textContent = problem?.message ?? problem ?? "";
  byId("problem").hidden = !problem;
}

/** Wraps a handler, so that its failure is shown in a line. */
export const reporting =
  (work) =>
  (...given) =>
    Promise.resolve(work(...given)).catch(complain);

/** The server's answer: an object, or an ArrayBuffer. */
export async function ask(route, question = {}) {
  const headers = start ? { "Avng-Start": start } : {};
  const response = await fetch(route, { method: "POST", headers, body: JSON.stringify(question) }).catch(() => {
    throw new Error("The viewer does not answer. Is `avng view` still running?");
  });
  if (response.headers.get("Content-Type") === "application/octet-stream") return response.arrayBuffer();
  const answer = await response.json();
  if (answer.error) throw Object.assign(new Error(answer.error), { isStale: answer.is_stale });
  start ??= answer.start;
  return answer;
}

function encoded(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve([file.name, reader.result.split(",")[1] ?? ""]);
    reader.onerror = () => reject(new Error(`${file.name}: cannot be read`));
    reader.readAsDataURL(file);
  });
}

/** Lets `button` pick files for `route`, and hands the answer to `take`. Its warnings are shown. */
export function picksFiles(button, input, route, take) {
  button.onclick = () => input.click();
  input.onchange = reporting(async () => {
    const picked = [...input.files];
    input.value = "";
    if (!picked.length) return;
    if (picked.reduce((bytes, file) => bytes + file.size, 0) > MOST_PICKED_BYTES)
      throw new Error(`${picked[0].name}: is too large for the page, which takes 45 MB`);
    const answer = await ask(route, { files: Object.fromEntries(await Promise.all(picked.map(encoded))) });
    complain(answer.warnings.join(". "));
    take(answer);
  });
}

/** Runs `work` soon after a call, and at most once in `milliseconds`. */
export function throttled(work, milliseconds) {
  let timer = null;
  let last = -Infinity;
  const run = () => {
    timer = null;
    work();
    last = performance.now();
  };
  return () => (timer ??= setTimeout(run, Math.max(last + milliseconds - performance.now(), 0)));
}

/** The place of a pointer's event within an element, in CSS pixels. */
export function offsetIn(element, event) {
  const box = element.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

/** Follows the pointer that was just pressed, wherever it goes, until it is let go. */
export function followDrag(move, release) {
  const ended = new AbortController();
  const options = { signal: ended.signal, capture: true };
  addEventListener("pointermove", move, options);
  for (const type of ["pointerup", "pointercancel"])
    addEventListener(type, (event) => (ended.abort(), release(event)), options);
}

/** The index of the value that is nearest to `wanted`; -1 if none is within `reach`. */
export function nearest(values, wanted, reach = Infinity) {
  const distances = values.map((value) => Math.abs(value - wanted));
  return distances.indexOf(Math.min(...distances, reach));
}
