// The library spectrum that is laid over the pixel's.

import { ask, byId, counted, make, numbers, picksFiles } from "./page.js";

export class References {
  constructor(onChange) {
    this.onChange = byId("reference").onchange = byId("match").onchange = onChange;
    picksFiles(byId("pick"), byId("files"), "picked", (library) => this.#add(library));
  }

  async load() {
    byId("reference").append(...(await ask("libraries")).map((library) => this.#group(library)));
  }

  #group({ title, names, values }) {
    const options = names.map((name, at) => Object.assign(new Option(name), { spectrum: values[at] }));
    return make("optgroup", { label: title }, ...options);
  }

  #add(library) {
    const group = this.#group(library);
    byId("reference").options[0].after(group);
    group.firstChild.selected = true;
    this.onChange();
  }

  /** The chosen spectrum, if any, as it is to be drawn over `values`. Shows the angle between the two. */
  over(values, wavelength) {
    const chosen = byId("reference").selectedOptions[0].spectrum;
    byId("comparison").hidden = !chosen;
    if (!chosen) return null;
    const reference = numbers(chosen);
    let [product, own, other] = [0, 0, 0];
    const shared = [];
    values?.forEach((value, band) => {
      if (Number.isNaN(value + reference[band])) return;
      shared.push(wavelength[band].toFixed(0));
      product += value * reference[band];
      own += value ** 2;
      other += reference[band] ** 2;
    });
    const isComparable = own > 0 && other > 0;
    const angle = Math.acos(Math.min(product / Math.sqrt(own * other), 1));
    const basis = `${counted(shared.length, "band")}, ${[...new Set([shared[0], shared.at(-1)])].join("-")} nm`;
    byId("angle").value = isComparable ? `Spectral angle ${angle.toFixed(3)} rad, on ${basis}` : "";
    return isComparable && byId("match").checked ? reference.map((value) => (value * product) / other) : reference;
  }
}
