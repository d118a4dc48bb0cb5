// The values in view, put together from patches. A coarser patch stands in until the right one comes.

import { ask, complain } from "./page.js";

const MOST_BYTES = 192 * 2 ** 20;
const REQUESTS_AT_ONCE = 3;

/** Every `stride`th pixel of a box of the image. `top`, `left`, `height` and `width` count those, not pixels. */
class Sheet {
  constructor(box, stride) {
    this.stride = stride;
    this.top = Math.ceil(box.top / stride);
    this.left = Math.ceil(box.left / stride);
    this.height = Math.max(Math.ceil(box.bottom / stride) - this.top, 0);
    this.width = Math.max(Math.ceil(box.right / stride) - this.left, 0);
    this.size = this.height * this.width;
    this.planes = [];
  }

  /** Copies `patch`, which holds `box` at any stride. */
  paste(patch, box) {
    if (!patch.size) return;
    const part = new Sheet(box, this.stride);
    const [top, bottom] = [Math.max(part.top, this.top), Math.min(part.top + part.height, this.top + this.height)];
    const [left, right] = [Math.max(part.left, this.left), Math.min(part.left + part.width, this.left + this.width)];
    const nearest = (place, first, count) =>
      Math.min(Math.max(Math.floor((place * this.stride) / patch.stride) - first, 0), count - 1);
    const columns = Int32Array.from({ length: right - left }, (_, at) => nearest(left + at, patch.left, patch.width));
    this.planes.forEach((plane, layer) => {
      const values = patch.planes[layer];
      for (let row = top; row < bottom; row++) {
        const from = nearest(row, patch.top, patch.height) * patch.width;
        const to = (row - this.top) * this.width + left - this.left;
        for (let at = 0; at < columns.length; at++) plane[to + at] = values[from + columns[at]];
      }
    });
  }
}

export class Loader {
  #held = new Map(); // by patch, the least recently used first: its finest sheet
  #bytes = 0;
  #wanted = [];
  #asked = new Set();
  #failed = new Set();
  #pauses = 0;

  /** Of the `side`th image, on the pixels of the first, which is `image`. */
  constructor(image, side, onArrival) {
    this.image = image;
    this.side = side;
    this.onArrival = onArrival;
  }

  /** A sheet for each source, which is a variable and its layers; and how many patches are still to come. */
  gather(sources, box, stride) {
    this.#wanted = [];
    const patches = this.#patches(box);
    const sheets = sources.map((source) => {
      const sheet = new Sheet(box, stride);
      sheet.planes = source.layers.map(() => new Float32Array(sheet.size).fill(NaN));
      for (const patch of patches) {
        const key = [source.variable, source.layers, patch.down, patch.across].join("/");
        const held = this.#use(key);
        if (held) sheet.paste(held, patch.box);
        if (!(held?.stride <= stride) && !this.#failed.has(key)) this.#wanted.push({ key, source, patch, stride });
      }
      return sheet;
    });
    const missing = this.#wanted.length;
    this.#wanted.sort((one, other) => other.patch.distance - one.patch.distance);
    this.#request();
    return { sheets, missing };
  }

  /** Lets something that the user waits for have the server to itself. */
  async yieldTo(answer) {
    this.#pauses++;
    try {
      return await answer;
    } finally {
      this.#pauses--;
      this.#request();
    }
  }

  forgetFailures() {
    this.#failed.clear();
  }

  #patches(box) {
    const [height, width] = this.image.patch;
    const patches = [];
    for (let down = Math.floor(box.top / height); down * height < box.bottom; down++) {
      for (let across = Math.floor(box.left / width); across * width < box.right; across++) {
        const [top, left] = [down * height, across * width];
        const bottom = Math.min(top + height, this.image.lines);
        const right = Math.min(left + width, this.image.samples);
        const distance = Math.hypot(top + bottom - box.top - box.bottom, left + right - box.left - box.right);
        patches.push({ down, across, distance, box: { top, left, bottom, right } });
      }
    }
    return patches;
  }

  #use(key) {
    const sheet = this.#held.get(key);
    if (this.#held.delete(key)) this.#held.set(key, sheet);
    return sheet;
  }

  #drop(key) {
    this.#bytes -= this.#held.get(key)?.bytes ?? 0;
    this.#held.delete(key);
  }

  #request() {
    while (!this.#pauses && this.#asked.size < REQUESTS_AT_ONCE && this.#wanted.length) {
      const wanted = this.#wanted.pop();
      const isHeld = this.#held.get(wanted.key)?.stride <= wanted.stride;
      if (!isHeld && !this.#asked.has(wanted.key)) this.#fetch(wanted);
    }
  }

  async #fetch({ key, source, patch, stride }) {
    this.#asked.add(key);
    try {
      const data = await ask("patch", { ...source, side: this.side, down: patch.down, across: patch.across, stride });
      const sheet = Object.assign(new Sheet(patch.box, stride), { bytes: data.byteLength });
      sheet.planes = source.layers.map((_, at) => new Float32Array(data, 4 * at * sheet.size, sheet.size));
      this.#drop(key);
      this.#held.set(key, sheet);
      this.#bytes += sheet.bytes;
      while (this.#bytes > MOST_BYTES) this.#drop(this.#held.keys().next().value);
    } catch (problem) {
      this.#failed.add(key);
      complain(problem);
    }
    this.#asked.delete(key);
    this.#request();
    this.onArrival();
  }
}
