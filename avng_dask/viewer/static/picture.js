// What the map shows of one image: the choice of bands or layer, the stretch and the key.

import { ask, brief, byId, counted, make, nearest, reporting, swatch } from "./page.js";
import { composite, entryFor, keyed, scaled, span, tint } from "./paint.js";
import { Loader } from "./sheets.js";

const CHANNELS = [
  ["Red", "#e03131"],
  ["Green", "#2f9e44"],
  ["Blue", "#1971c2"],
];
const FLAG_COLOURS = [
  ...["#868e96", "#ff2020", "#ffd500", "#ff9de2", "#b14cff", "#00b7ff", "#7dffea", "#ff8a00"],
  ...["#a3e635", "#b5651d", "#ff00aa", "#00a050", "#3030d0", "#700030", "#006070"],
];
const NO_FLAGS = { code: 0, name: "no flags", colour: "#e9ecef" };
const TRUE_COLOUR = "True colour";
const TRUE_GAMMA = 1.8;
const TYPED = "typed";
const SAME_BAND_NM = 30;

export const flagColour = (mask) => FLAG_COLOURS[Math.floor(Math.log2(mask)) % FLAG_COLOURS.length];

/** A choice that `isFixed` keeps the bands that its title promises. One may come to have `typed` ends. */
function choicesOf(variable, number) {
  const flags = variable.flags.map(({ mask, name }) => ({
    mask,
    name: name.replaceAll("_", " "),
    colour: flagColour(mask),
  }));
  const key = flags.length ? [NO_FLAGS, ...flags] : variable.key;
  const choice = (title, layers, isFixed = false) => ({
    title,
    layers,
    variable,
    number,
    isFixed,
    key,
    seen: new Set(),
  });
  if (!variable.labels) return [choice(variable.name, [0])];
  const listed = Object.entries(variable.composites);
  const composites = listed.map(([title, layers], at) => choice(title, [...layers], at < listed.length - 1));
  const middle = variable.good ? listed[0]?.[1][0] : 0;
  return [...composites, choice(variable.good ? "One band" : "One layer", [middle ?? 0])];
}

/** The layer of `own` that is like a layer of `theirs`; -1 if there is none. */
function likeLayer(own, theirs, layer) {
  if (own.wavelength && theirs.wavelength) return nearest(own.wavelength, theirs.wavelength[layer], SAME_BAND_NM);
  return own.labels && theirs.labels ? own.labels.indexOf(theirs.labels[layer]) : own.labels || theirs.labels ? -1 : 0;
}

export class Picture {
  #parts = {};
  #choices = [];
  #limits = []; // the inputs of each channel's low and high
  #percent = "2";
  #spans = null;
  #isSettled = false; // until then the stretch follows the patches as they come
  #ramp = null;
  #sheet = null;
  #singled = null; // the entry of the key that is pointed at
  #listed = null; // how many entries of the key are
  #leader = null; // the picture whose stretch this one has

  /** `image` is the `side`th, on the pixels of `first`. `events` has `repaint`, and `choose`. */
  constructor(image, side, first, events) {
    Object.assign(this, { image, side, events });
    this.loader = new Loader(first, side, events.repaint);
    const section = byId("picture-controls").content.cloneNode(true);
    for (const element of section.querySelectorAll("[data-part]")) {
      const { part } = element.dataset;
      this.#parts[part] = Object.assign(element, { id: side ? `${part}-b` : part });
      element.classList.add(part);
    }
    byId("flagging").before(section);
    const { heading, picture, ramp, stretch, restretch } = this.#parts;
    if (first.other) heading.append(side ? " of B" : " of A");
    this.#listChoices();
    ramp.append(...first.ramps.map((name) => new Option(name.replace("_r", ""))));
    const chosen = (work) => () => (work(), events.choose());
    ramp.onchange = chosen(() => this.#loadRamp());
    picture.onchange = chosen(() => this.#choose());
    stretch.onchange = restretch.onclick = chosen(() => {
      if (stretch.value !== TYPED) this.#percent = stretch.value;
      this.choice.typed = null;
      this.#restretch();
    });
    this.#choose();
  }

  get choice() {
    return this.#choices[this.#parts.picture.selectedIndex];
  }

  get #isOfSpectra() {
    return Boolean(this.image.spectra) && this.choice.number === 0;
  }

  /** Of the spectra's bands, those that the picture is made of. */
  get bands() {
    return this.#isOfSpectra ? this.choice.layers : [];
  }

  #listChoices() {
    const planes = make("optgroup", { label: "Layers" });
    const groups = [];
    this.image.variables.forEach((variable, number) => {
      const group = variable.labels ? make("optgroup", { label: variable.name }) : planes;
      if (!groups.includes(group)) groups.push(group);
      for (const choice of choicesOf(variable, number))
        group.append(Object.assign(new Option(choice.title), { choice }));
    });
    this.#parts.picture.append(...groups);
    this.#choices = [...this.#parts.picture.options].map((option) => option.choice);
  }

  /** Shows what `leader` shows, if this image has that; with its stretch too, unless the two differ in unit. */
  follow(leader) {
    const wanted = leader?.choice;
    const isLike = ({ variable, number, title }) =>
      title === wanted.title &&
      (leader.#isOfSpectra ? this.image.spectra && !number : variable.name === wanted.variable.name);
    const choice = leader && this.#choices.find(isLike);
    const layers = choice && wanted.layers.map((layer) => likeLayer(choice.variable, wanted.variable, layer));
    const canFollow = Boolean(layers) && !layers.includes(-1);
    const unit = (picture) => (picture.#isOfSpectra ? picture.image.spectra.quantity : picture.choice.variable.units);
    this.#parts.fields.disabled = canFollow;
    this.#leader = null;
    if (!canFollow) return;
    if (!choice.isFixed) choice.layers = layers;
    this.#parts.picture.selectedIndex = this.#choices.indexOf(choice);
    [this.#percent, choice.typed] = [leader.#percent, null];
    if (unit(this) === unit(leader)) [this.#leader, choice.typed] = [leader, wanted.typed];
    if (this.#parts.ramp.value !== leader.#parts.ramp.value)
      [this.#parts.ramp.value, this.#ramp] = [leader.#parts.ramp.value, null];
    this.#choose();
  }

  #choose() {
    const { variable, layers, key } = this.choice;
    const { about, stretching, colours, ends, channels } = this.#parts;
    const isScaled = layers.length === 1 && !key;
    about.textContent = [variable.title, variable.units && `(${variable.units})`].join(" ").trim();
    stretching.hidden = Boolean(key);
    colours.hidden = !isScaled;
    ends.hidden = layers.length === 1;
    [this.#limits, this.#singled, this.#listed] = [[], null, null];
    channels.replaceChildren(...(key && !variable.labels ? [] : layers.map((_, at) => this.#channel(at))));
    this.#listKey();
    if (isScaled && !this.#ramp) this.#loadRamp();
    this.#restretch();
  }

  /** Only the classes that have been in view, since a map may name many that it does not hold. */
  #listKey() {
    const { key, seen } = this.choice;
    if (this.#listed === seen.size) return;
    this.#listed = seen.size;
    const single = (entry) => () => ((this.#singled = entry), this.events.repaint());
    const row = (entry) =>
      make("li", { className: "row", onpointerenter: single(entry) }, swatch(entry.colour), entry.name);
    this.#parts.key.onpointerleave = single(null);
    this.#parts.key.replaceChildren(...(key ?? []).filter((entry) => seen.has(entry)).map(row));
    const unseen = key && key.length > seen.size ? ` ${counted(key.length - seen.size, "other")} not seen so far.` : "";
    this.#parts.unseen.textContent = key ? `Point at one to single it out.${unseen}` : "";
  }

  #takeLayer(at, layer) {
    const { isFixed, layers, typed, number } = this.choice;
    const isFree = (each) => each.number === number && !each.isFixed && each.layers.length === layers.length;
    if (isFixed) this.#parts.picture.selectedIndex = this.#choices.findIndex(isFree);
    Object.assign(this.choice, { layers: layers.with(at, layer), typed });
    this.#restretch();
    this.events.choose();
  }

  #channel(at) {
    const { variable, layers } = this.choice;
    const [title, colour] = layers.length > 1 ? CHANNELS[at] : ["Layer"];
    const named = (words) => (this.side ? `B's ${words.toLowerCase()}` : words);
    const row = make("div", { className: colour ? "row" : "row single" }, ...(colour ? [swatch(colour)] : []));
    if (variable.labels) {
      const options = variable.labels.map(
        (label, band) => new Option(variable.good?.[band] === false ? `${label} (bad)` : label),
      );
      const select = row.appendChild(make("select", { ariaLabel: named(title) }, ...options));
      select.selectedIndex = layers[at];
      select.onchange = () => this.#takeLayer(at, select.selectedIndex);
    }
    this.#limits[at] = ["low", "high"].map((end) => {
      const words = { ariaLabel: named(`${title}, ${end} end`), title: `The stretch's ${end} end` };
      return row.appendChild(
        make("input", { type: "number", step: "any", ...words, onchange: () => this.#takeLimits() }),
      );
    });
    return row;
  }

  #takeLimits() {
    const spans = this.#limits.map((inputs) => inputs.map((input) => input.valueAsNumber));
    if (!spans.flat().every(Number.isFinite)) return;
    this.choice.typed = spans;
    this.#restretch();
    this.events.choose();
  }

  #loadRamp = reporting(async () => {
    const { ramp, bar } = this.#parts;
    const number = ramp.selectedIndex;
    const levels = new Uint8Array(await ask("ramp", { number }));
    if (number !== ramp.selectedIndex) return;
    this.#ramp = levels;
    const stops = Array.from({ length: 18 }, (_, at) => `rgb(${levels.subarray(45 * at, 45 * at + 3).join()})`);
    bar.style.background = `linear-gradient(to right, ${stops.join()})`;
    this.events.repaint();
  });

  #restretch() {
    const { typed } = this.choice;
    this.#parts.stretch.value = typed ? TYPED : this.#percent;
    [this.#spans, this.#isSettled] = [null, Boolean(typed)];
    if (typed) this.#setSpans(typed, 15);
    this.loader.forgetFailures();
  }

  #setSpans(spans, digits = spans.length > 1 ? 2 : 4) {
    this.#spans = spans;
    this.#limits.forEach((inputs, at) => inputs.forEach((input, end) => (input.value = brief(spans[at][end], digits))));
  }

  /** True colour has one stretch from black for all three, or its hues would be false. */
  #stretch(planes, isWhole) {
    const percent = Number(this.#percent);
    const common = this.choice.title === TRUE_COLOUR && span(planes, percent);
    const spans = planes.map((plane) => (common?.[1] > 0 ? [0, common[1]] : span([plane], percent)));
    if (spans.includes(null)) return;
    this.#setSpans(spans);
    this.#isSettled = isWhole;
  }

  #coloured(planes) {
    const { key, seen, title } = this.choice;
    if (key) return keyed(planes[0], key, seen, this.#singled);
    if (this.#spans && planes.length > 1) return composite(planes, this.#spans, title === TRUE_COLOUR ? TRUE_GAMMA : 1);
    if (this.#spans && this.#ramp) return scaled(planes[0], this.#spans[0], this.#ramp);
    return new Uint32Array(planes[0].length);
  }

  /** Paints what it has of the part in view, with the flags that are `ticked`, and asks for the rest. */
  paint(map, ticked) {
    const { number, layers, key, typed } = this.choice;
    const flags = (this.image.variables[this.image.flags]?.flags ?? []).filter(ticked);
    const sources = [{ variable: number, layers: [...layers] }];
    if (flags.length) sources.push({ variable: this.image.flags, layers: [0] });
    const { sheets, missing } = this.loader.gather(sources, map.box, map.stride);
    const sheet = (this.#sheet = sheets[0]);
    const led = this.#leader && this.#leader.#spans;
    if (led && !typed) this.#setSpans(led);
    else if (!this.#isSettled && !key) this.#stretch(sheet.planes, !missing);
    const pixels = this.#coloured(sheet.planes);
    if (flags.length)
      tint(
        pixels,
        sheets[1].planes[0],
        flags.map(({ mask }) => ({ mask, colour: flagColour(mask) })),
      );
    map.show(this.side, sheet, pixels);
    this.#listKey();
    return {
      missing,
      isEmpty: sheet.planes[0].every(Number.isNaN),
      lacksRamp: !this.#parts.colours.hidden && !this.#ramp,
    };
  }

  /** What the picture holds at a pixel, in words; nothing while it is thinned. */
  wordsAt(row, column) {
    const [sheet, { key }] = [this.#sheet, this.choice];
    if (sheet?.stride !== 1) return "";
    const [down, across] = [row - sheet.top, column - sheet.left];
    const values = sheet.planes.map((plane) =>
      across >= 0 && across < sheet.width ? plane[down * sheet.width + across] : NaN,
    );
    if (!values.every(Number.isFinite)) return "";
    const flags = key
      ?.filter(({ mask }) => mask & values[0])
      .map(({ name }) => name)
      .join(", ");
    return flags || (key && entryFor(key, values[0])?.name) || values.map((value) => brief(value, 4)).join(", ");
  }
}
