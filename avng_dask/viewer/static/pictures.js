// The picture of each image on the map, with the flags laid over them.

import { byId, make, swatch, throttled } from "./page.js";
import { Picture, flagColour } from "./picture.js";

const REPAINT_MS = 90;

export class Pictures {
  #boxes = new Map(); // by the name of a flag
  #paintSoon = throttled(() => this.#paint(), REPAINT_MS);

  /** `events` has `choose`, for another choice of what is shown, and `paint`. */
  constructor(image, map, events) {
    this.map = map;
    this.events = events;
    const images = image.other ? [image, image.other] : [image];
    const own = { repaint: () => this.repaint(), choose: () => this.#chosen() };
    this.sides = images.map((each, side) => new Picture(each, side, image, own));
    for (const { name, about, mask } of images.flatMap((each) => each.variables[each.flags]?.flags ?? [])) {
      if (this.#boxes.has(name)) continue;
      this.#boxes.set(name, make("input", { type: "checkbox", name, onchange: own.repaint }));
      const parts = [this.#boxes.get(name), swatch(flagColour(mask)), name.replaceAll("_", " ")];
      byId("flags").append(make("label", { className: "row", title: about }, ...parts));
    }
    byId("flagging").hidden = !this.#boxes.size;
    byId("linked").onchange = own.choose;
    this.#link();
  }

  #link() {
    this.sides[1]?.follow(byId("linked").checked ? this.sides[0] : null);
    this.repaint();
  }

  #chosen() {
    this.#link();
    this.events.choose();
  }

  repaint() {
    byId("map").ariaBusy = "true";
    this.#paintSoon();
  }

  /** Lets something that the user waits for have the server to itself. */
  yieldTo(answer) {
    return this.sides.reduce((waited, picture) => picture.loader.yieldTo(waited), answer);
  }

  #paint() {
    const ticked = (flag) => this.#boxes.get(flag.name).checked;
    const painted = this.sides.map((picture) => picture.paint(this.map, ticked));
    const missing = painted.reduce((sum, each) => sum + each.missing, 0);
    const isEmpty = painted.every((each) => each.isEmpty);
    byId("loading").textContent = missing ? `Loading, ${missing} to go…` : isEmpty ? "No data in view" : "";
    byId("map").ariaBusy = String(missing > 0 || painted.some((each) => each.lacksRamp));
    this.events.paint();
  }
}
