// What the page says about the images: their titles, verdicts and warnings, and their north and scale.

import { ask, byId, counted, make } from "./page.js";

const SHORTEST_BAR = 40; // CSS pixels
const VERDICTS = ["poor", "check", "good"];

function verdictTags({ of_lines: { verdicts } }, letter) {
  return VERDICTS.filter((name) => verdicts.includes(name)).map((name) => {
    const share = verdicts.length > 1 ? `, ${counted(verdicts.filter((each) => each === name).length, "line")}` : "";
    return make("span", { className: name }, `${letter}Verdict: ${name}${share}`);
  });
}

export function describe(image) {
  const images = image.other ? { "A: ": image, "B: ": image.other } : { "": image };
  const lettered = Object.entries(images);
  const isAlike = image.other?.title === image.title;
  const title = lettered.map(([letter, each]) => letter + (isAlike ? each.place : each.title)).join(" · ");
  const bands = image.spectra ? `, ${counted(image.spectra.wavelength.length, "band")}` : "";
  document.title = `${title} · avng view`;
  byId("title").textContent = title;
  byId("size").textContent = `${counted(image.lines, "row")} × ${counted(image.samples, "column")}${bands}`;
  byId("verdicts").append(...lettered.flatMap(([letter, each]) => verdictTags(each, letter)));

  const listed = (ofImage) => lettered.flatMap(([letter, each]) => ofImage(each).map((text) => letter + text));
  const [ofReading, ofLines] = [listed((each) => each.warnings), listed((each) => each.of_lines.warnings)];
  const namesOptions = ofLines.some((text) => text.includes(" --"));
  const items = [...ofReading, ...ofLines].map((text) => make("li", {}, text));
  const box = byId("warnings");
  box.querySelector("summary").textContent = counted(items.length, "warning");
  box.querySelector("ul").append(...items);
  if (namesOptions) box.append(make("p", { className: "note" }, "A line's warnings name options of `avng process`."));
  box.hidden = !items.length;
  box.open = ofReading.length > 0 || Boolean(byId("verdicts").querySelector(".check, .poor"));
}

export class Bearings {
  #metres = null; // across a pixel
  #scale = null;

  async load() {
    const { metres, east, north } = await ask("bearings");
    if (!metres) return;
    for (const [id, [right, down]] of Object.entries({ east, north }))
      byId(id).style.setProperty("--turn", `${Math.atan2(right, -down)}rad`);
    byId("mirrored").hidden = north[0] * east[1] - north[1] * east[0] > 0;
    byId("bearings").hidden = false;
    this.#metres = metres;
    this.rescale(this.#scale);
  }

  /** `scale` is image pixels to a CSS pixel. */
  rescale(scale) {
    const perPixel = this.#metres * (this.#scale = scale);
    if (!perPixel) return;
    const power = 10 ** Math.floor(Math.log10(SHORTEST_BAR * perPixel));
    const metres = [1, 2, 5, 10].map((digit) => digit * power).find((each) => each >= SHORTEST_BAR * perPixel);
    byId("scale-bar").style.width = `${metres / perPixel}px`;
    byId("distance").textContent = metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m`;
  }
}
