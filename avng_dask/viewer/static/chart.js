// A plot against wavelength, which reads out the band under the pointer.

import { brief, byId, clamp, followDrag, make, nearest, offsetIn } from "./page.js";

const INK = "#0b62a4";
const REFERENCE = "#d9480f";
const OTHER = "#9c36b5";
const FEW_BANDS = 40; // so few get a dot each
const LEFT = 44;
const RIGHT = 8;
const LEAST_DRAG = 5; // CSS pixels
const LEAST_SPAN_NM = 1;
const SAME_BAND_NM = 15;
const [NM_MARGIN, VALUE_MARGIN] = [0.02, 0.05];

const field = (name) => ({ field: name });
const source = (...names) => new Bokeh.ColumnDataSource({ data: Object.fromEntries(names.map((name) => [name, []])) });

function widened(low, high, share) {
  const margin = share * (high - low || Math.abs(high));
  return [low - margin, high + margin];
}

/** `values` along `axis`, with NaN where the file lacks bands, so that no line is drawn across. */
function broken({ wavelength, holes }, values) {
  const withHoles = (list) => [...list].flatMap((each, band) => (holes.includes(band) ? [NaN, each] : [each]));
  return values ? { x: withHoles(wavelength), y: withHoles(values) } : { x: [], y: [] };
}

/** The points of a line that need a dot: all of a few, and any that is joined to no other. */
function dotted({ x, y }) {
  const isAlone = (at) => x.length <= FEW_BANDS || !(Number.isFinite(y[at - 1]) || Number.isFinite(y[at + 1]));
  return { x, y: y.map((value, at) => (isAlone(at) ? value : NaN)) };
}

/** The outline of each unbroken stretch of a line, plus and minus `spread`. */
function ribbons({ x, y }, spread) {
  const runs = [[]];
  x.forEach((_, at) => (Number.isNaN(y[at] + spread[at]) ? runs.push([]) : runs.at(-1).push(at)));
  const around = (upper, lower) =>
    runs.filter((run) => run.length).map((run) => [...run.map(upper), ...[...run].reverse().map(lower)]);
  const nm = (at) => x[at];
  return {
    xs: around(nm, nm),
    ys: around(
      (at) => y[at] + spread[at],
      (at) => y[at] - spread[at],
    ),
  };
}

export class Chart {
  #own = source("x", "y");
  #dots = source("x", "y");
  #reference = source("x", "y");
  #other = source("x", "y");
  #ribbons = source("xs", "ys");
  #kept = source("xs", "ys", "colour");
  #cursor = source("x", "y");
  #x = new Bokeh.Range1d({ start: 0, end: 1 });
  #y = new Bokeh.Range1d({ start: 0, end: 1 });
  #curves = { axis: { wavelength: [] } };
  #nm = null; // of the band that is read out

  /** `onZoom` is given the two wavelengths that were dragged across, or null for all. */
  constructor(id, onZoom) {
    const element = (this.element = byId(id));
    this.readout = byId(`${id}-readout`);
    Bokeh.Plotting.show(this.#plot(id === "spectrum"), element).then((view) => (this.view = view));
    element.title = "Drag across to zoom; double-click for all bands";
    element.addEventListener("pointermove", (event) => this.#read(this.#nmAt(event)), true);
    element.addEventListener("pointerdown", (event) => event.button || this.#drag(event, onZoom), true);
    element.addEventListener("dblclick", () => onZoom(null), true);
    element.addEventListener("keydown", (event) => {
      const [{ wavelength }, step] = [this.#curves.axis, { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
      if (step) this.#read(wavelength[clamp(nearest(wavelength, this.#nm ?? 0) + step, 0, wavelength.length - 1)]);
    });
  }

  #nmAt(event) {
    return this.view ? this.view.frame.x_scale.invert(offsetIn(this.element, event)[0]) : null;
  }

  #drag(pressed, onZoom) {
    const band = this.element.appendChild(make("div", { className: "dragged" }));
    const widthTo = (event) => Math.abs(event.clientX - pressed.clientX);
    const move = (event) => {
      const left = Math.min(...[pressed, event].map((each) => offsetIn(this.element, each)[0]));
      Object.assign(band.style, { left: `${left}px`, width: `${widthTo(event)}px` });
    };
    const release = (event) => {
      band.remove();
      const ends = [pressed, event].map((each) => clamp(this.#nmAt(each), this.#x.start, this.#x.end));
      const [start, end] = ends.sort((one, other) => one - other);
      if (widthTo(event) >= LEAST_DRAG && end - start >= LEAST_SPAN_NM) onZoom([start, end]);
    };
    followDrag(move, release);
  }

  #plot(isTitled) {
    const plot = Bokeh.Plotting.figure({
      x_range: this.#x,
      y_range: this.#y,
      sizing_mode: "stretch_both",
      toolbar_location: null,
      tools: [],
      outline_line_color: "#d5dae0",
      min_border_left: LEFT,
      min_border_right: RIGHT,
      min_border_top: 5,
    });
    for (const axis of [...plot.below, ...plot.left]) {
      axis.setv({
        axis_line_color: null,
        minor_tick_line_color: null,
        major_tick_line_color: "#b9c1ca",
        major_tick_in: 0,
        major_tick_out: 3,
        major_label_text_color: "#59636e",
        axis_label_text_color: "#59636e",
        axis_label_text_font_style: "normal",
        axis_label_text_font_size: "11px",
        axis_label_standoff: 1,
      });
    }
    plot.left[0].ticker.desired_num_ticks = isTitled ? 5 : 3;
    if (isTitled) plot.below[0].axis_label = "Wavelength (nm)";
    const [x, y, xs, ys] = ["x", "y", "xs", "ys"].map(field);
    plot.multi_line({ xs, ys, line_color: field("colour"), line_alpha: 0.55, source: this.#kept });
    plot.patches({ xs, ys, fill_color: INK, fill_alpha: 0.22, line_color: null, source: this.#ribbons });
    plot.line({ x, y, line_color: REFERENCE, line_width: 1.5, source: this.#reference });
    plot.line({ x, y, line_color: OTHER, line_width: 1.5, source: this.#other });
    plot.line({ x, y, line_color: INK, line_width: 1.6, source: this.#own });
    plot.scatter({ x, y, size: 5, fill_color: INK, line_color: null, source: this.#dots });
    plot.scatter({ x, y, size: 7, fill_color: "white", line_color: INK, line_width: 2, source: this.#cursor });
    return plot;
  }

  /**
   * `values`, `spread` and `reference` are optional, along `axis`, with NaN in gaps. Each of `kept` has `values` and a
   * `colour`. `other`, of the second image, has its own `axis` and `values`. `zoom` is two wavelengths, or null.
   */
  show(curves, zoom) {
    const { axis, values, spread, reference, other, kept = [] } = (this.#curves = curves);
    const own = broken(axis, values);
    const faint = kept.map((each) => broken(axis, each.values));
    this.#own.data = own;
    this.#dots.data = dotted(own);
    this.#reference.data = broken(axis, reference);
    this.#other.data = broken(other?.axis ?? axis, other?.values);
    this.#ribbons.data = values && spread ? ribbons(own, broken(axis, spread).y) : { xs: [], ys: [] };
    this.#kept.data = {
      xs: faint.map(({ x }) => x),
      ys: faint.map(({ y }) => y),
      colour: kept.map(({ colour }) => colour),
    };
    const upper = values?.map((value, band) => value + Math.min(spread?.[band] || 0, Math.abs(value)));
    this.#fit([own, broken(axis, upper), this.#reference.data, this.#other.data, ...faint], zoom);
    this.#read(this.#nm);
  }

  /** From zero while every band is in view; close around the lines once zoomed, so that features show. */
  #fit(lines, zoom) {
    const bands = [...this.#curves.axis.wavelength, ...(this.#curves.other?.axis.wavelength ?? [])];
    const [start, end] = zoom ?? widened(Math.min(...bands), Math.max(...bands), NM_MARGIN);
    const inView = lines.flatMap(({ x, y }) => y.filter((value, at) => x[at] >= start && x[at] <= end));
    const known = inView.filter(Number.isFinite).concat(zoom ? [] : [0]);
    const least = known.reduce((one, other) => Math.min(one, other), Infinity);
    const most = known.reduce((one, other) => Math.max(one, other), -Infinity);
    const [low, high] = known.some(Boolean) ? widened(least, most, VALUE_MARGIN) : [0, 1];
    this.#x.setv({ start, end });
    this.#y.setv({ start: least === 0 ? 0 : low, end: high });
  }

  #read(nm) {
    const { axis, values, spread, other } = this.#curves;
    const band = (this.#nm = nm) === null ? null : nearest(axis.wavelength, nm);
    const [own, value] = [axis.wavelength[band], values?.[band]];
    const words = (number) => (Number.isFinite(number) ? brief(number) : "no value");
    const isKnown = Number.isFinite(value);
    const error = isKnown && Number.isFinite(spread?.[band]) ? ` ± ${brief(spread[band], 3)}` : "";
    const theirs = other && own ? `; B ${words(other.values[nearest(other.axis.wavelength, own, SAME_BAND_NM)])}` : "";
    this.readout.value = own && values ? `${own.toFixed(1)} nm: ${words(value)}${error}${theirs}` : "";
    this.#cursor.data = isKnown ? { x: [own], y: [value] } : { x: [], y: [] };
  }
}
