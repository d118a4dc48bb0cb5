// What is shown of the chosen pixel or region.

import { Chart } from "./chart.js";
import { brief, byId, counted, make, numbers } from "./page.js";
import { References } from "./references.js";

const degrees = (value, [positive, negative]) => `${Math.abs(value).toFixed(6)}° ${value < 0 ? negative : positive}`;
const ofSecond = (name) => `B: ${name}`;
const entry = (name, text) => make("div", {}, make("dt", {}, name), make("dd", {}, text));

function valueEntry({ name, value, units, meaning }) {
  return entry(name, value === null ? "no data" : (meaning ?? `${brief(value)} ${units}`.trim()));
}

function regionWords({ pixels, used, flagged }) {
  const size = counted(pixels, "pixel");
  if (flagged) return `${size}, flagged, which the analysis commands would leave out`;
  return used < pixels ? `${size}; the mean is of ${counted(used, "clear pixel")}` : size;
}

function quantityOf({ spectra, variables: [{ name }] }) {
  if (spectra.quantity !== "reflectance") return { rrs: "Rrs (1/sr)", radiance: "Radiance" }[spectra.quantity];
  return name[0].toUpperCase() + name.slice(1).replaceAll("_", " ");
}

export class Inspector {
  #facts = {};
  #kept = [];
  #charts = {};
  #curves = []; // for the second plot
  #zoom = null;

  /** `bandsShown` gives the bands that the picture is made of. */
  constructor(image, bandsShown) {
    this.image = image;
    this.bandsShown = bandsShown;
    byId("row").max = image.lines - 1;
    byId("column").max = image.samples - 1;
    if (!image.spectra) return;
    this.references = new References(() => this.draw());
    this.sharesPlot = Boolean(image.other?.spectra) && quantityOf(image.other) === quantityOf(image);
    byId("quantity").textContent = quantityOf(image);
    byId("both").hidden = !this.sharesPlot;
    byId("spectra").hidden = false;
    byId("curve").onchange = () => this.draw();
  }

  #plot(id, curves) {
    this.#charts[id] ??= new Chart(id, (zoom) => {
      this.#zoom = zoom;
      this.draw();
    });
    this.#charts[id].show(curves, this.#zoom);
  }

  /** The server's answer for a pixel or a region; empty if there is none. */
  show(facts) {
    const isPixel = "row" in (this.#facts = facts);
    byId("selected").textContent = isPixel ? "Pixel" : facts.pixels ? "Region" : "Click a pixel";
    byId("row").value = facts.row ?? "";
    byId("column").value = facts.column ?? "";
    const isPlaced = Number.isFinite(facts.latitude) && Number.isFinite(facts.longitude);
    const place = isPlaced ? `${degrees(facts.latitude, "NS")}, ${degrees(facts.longitude, "EW")} ` : "";
    byId("position").textContent = facts.pixels ? regionWords(facts) : place;
    const flags = facts.flags?.length === 0 ? ["no flags"] : [...(facts.flags ?? [])];
    if (facts.other) flags.push(...(facts.other.flags ?? ("row" in facts.other ? [] : ["not here"])).map(ofSecond));
    byId("pixel-flags").replaceChildren(...flags.map((name) => make("span", {}, name.replaceAll("_", " "))));
    const spreadWords = !facts.spread ? "" : isPixel ? "± uncertainty (1σ)" : "mean ± 1σ of the pixels";
    byId("spread-note").textContent = facts.spectrum?.every((value) => value === null) ? "no data here" : spreadWords;
    this.#listCurves(facts);
    this.draw();
  }

  /** Kept spectra, which are drawn faintly. */
  compareWith(kept) {
    this.#kept = kept;
    this.draw();
  }

  /** The second image's spectrum comes first among them, if it is of another quantity. */
  #listCurves({ curves = [], other }) {
    const [select, before, second] = [byId("curve"), byId("curve").value, this.image.other];
    const theirs = (other?.curves ?? []).map((curve) => ({ ...curve, title: ofSecond(curve.title) }));
    this.#curves = [...curves, ...theirs];
    if (other?.spectrum && !this.sharesPlot)
      this.#curves.unshift({ title: ofSecond(quantityOf(second)), ...second.spectra, values: other.spectrum });
    select.replaceChildren(
      ...this.#curves.map(({ title, units }) => new Option(units ? `${title} (${units})` : title, title)),
    );
    if (this.#curves.some(({ title }) => title === before)) select.value = before;
    select.disabled = this.#curves.length < 2;
    byId("lower").hidden = !this.#curves.length;
  }

  draw() {
    const { spectrum, spread, values = [], other } = this.#facts;
    const bands = spectrum ? [...new Set(this.bandsShown())] : [];
    const inBands = bands.map((band) => ({
      name: this.image.variables[0].labels[band],
      value: spectrum[band],
      units: "",
    }));
    const theirs = (other?.values ?? []).map((each) => ({ ...each, name: ofSecond(each.name) }));
    const listed = [...inBands, ...values, ...theirs].filter(({ value }) => value !== null);
    byId("values").replaceChildren(...listed.map(valueEntry));
    const axis = this.image.spectra;
    if (!axis) return;
    const own = spectrum && numbers(spectrum);
    this.#plot("spectrum", {
      axis,
      values: own,
      spread: spread && numbers(spread),
      reference: this.references.over(own, axis.wavelength),
      kept: this.#kept,
      other:
        this.sharesPlot && other?.spectrum ? { axis: this.image.other.spectra, values: numbers(other.spectrum) } : null,
    });
    const second = this.#curves[byId("curve").selectedIndex];
    if (second) this.#plot("second", { axis: second, values: numbers(second.values) });
  }
}
