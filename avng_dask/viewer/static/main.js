// Joins the map, the pictures, the inspector and the marks.

import { Inspector } from "./inspector.js";
import { Kept } from "./kept.js";
import { ImageMap } from "./map.js";
import { Marks } from "./marks.js";
import { Bearings, describe } from "./notices.js";
import { Sketch, handleAt, paintMark, reshaped } from "./outlines.js";
import { ask, byId, clamp, complain, numbers, reporting } from "./page.js";
import { Pictures } from "./pictures.js";

const HINTS = {
  picking: "Click a pixel. Drag to pan, scroll to zoom.",
  drawing: "Click each corner, then the first or last again. Ctrl+Z takes one back, and Esc cancels.",
  point: "Drag the mark to move it.",
  region: "Drag a corner to move it, or an edge's middle to add one. Right-click removes one.",
};
const MOST_WAIT_MS = 3000;
const MOST_FAINT_SPECTRA = 20;

const centreOf = (place) => place.map((at) => Math.floor(at) + 0.5);

class Page {
  #chosen = null; // what the inspector is about: a mark, or a pixel that is not kept and so has no id
  #sketch = null;
  #pointer = null; // its place, and the image that it is over
  #facts = new WeakMap(); // the server's, by the corners of a mark
  #isDragging = false;
  #isFilling = false;
  #hadProblem = false;
  #faint = [];
  #bearings = new Bearings();

  constructor(image) {
    describe((this.image = image));
    this.map = new ImageMap(image, {
      move: (map) => (this.pictures?.repaint(), this.#bearings.rescale(map.scale)),
      click: (place) => (this.#sketch ? this.#addCorner(place) : this.#pick(place)),
      hover: (place, side) => this.#hover(place && { place, side }),
      nudge: (step) =>
        this.#chosen?.corners.length === 1 && this.#pick(this.#chosen.corners[0].map((at, axis) => at + step[axis])),
      grab: (place) => this.#grab(place),
      menu: (place) => this.#removeCorner(place),
      overlay: (context, onScreen) => this.#outlines.forEach((mark) => paintMark(context, onScreen, mark)),
    });
    this.pictures = new Pictures(image, this.map, {
      choose: () => this.inspector.draw(),
      paint: () => this.#readOut(),
    });
    this.inspector = new Inspector(image, () => this.pictures.sides[0].bands);
    this.marks = new Marks(image.kept.key, () => this.#marksChanged());
    this.kept = new Kept(image, this.marks, (mark) => (this.map.reveal(mark.corners[0]), this.#inspect(mark)));
    byId("draw").onclick = () => (this.#sketch ? this.#endSketch() : this.#setSketch(new Sketch()));
    byId("undo").onclick = () => this.#undo();
    byId("redo").onclick = () => this.marks.redo();
    byId("place").onsubmit = (event) => {
      event.preventDefault();
      this.#pick([byId("column").valueAsNumber, byId("row").valueAsNumber]);
    };
    addEventListener("keydown", (event) => this.#key(event));
    addEventListener("beforeunload", (event) => this.#sketch?.corners.length && event.preventDefault());
    this.#refresh();
  }

  /** What can wait until the first picture is there. */
  async finish() {
    while (byId("map").ariaBusy === "true" && performance.now() < MOST_WAIT_MS)
      await new Promise((wake) => setTimeout(wake, 50));
    this.inspector.draw();
    await Promise.all([this.marks.load(), this.#bearings.load(), this.inspector.references?.load()]);
    byId("page").ariaBusy = "false";
  }

  #isInside([x, y]) {
    return x >= 0 && y >= 0 && x < this.image.samples && y < this.image.lines;
  }

  // The chosen pixel or mark

  #pick(place) {
    if (!this.#isInside(place)) return;
    this.map.reveal(place);
    this.#inspect({ corners: [centreOf(place)], holes: [] });
  }

  async #factsOf({ corners, holes }) {
    const [column, row] = corners[0].map(Math.floor);
    const known = this.#facts.get(corners);
    if (known && !known.isLost) return known;
    const answer = corners.length === 1 ? ask("pixel", { row, column }) : ask("region", { corners, holes });
    const facts = await this.pictures.yieldTo(answer).catch((problem) => ({ problems: [problem], isLost: true }));
    this.#facts.set(corners, facts);
    return facts;
  }

  /** Only the latest choice is shown, whichever answer comes last. */
  async #inspect(chosen) {
    this.#chosen = chosen;
    this.kept.offer(null);
    this.#refresh();
    byId("inspector").ariaBusy = "true";
    const facts = chosen ? await this.#factsOf(chosen) : {};
    if (this.#chosen?.corners !== chosen?.corners) return;
    const problem = facts.problems?.[0] ?? facts.other?.problems?.[0];
    if (problem || this.#hadProblem) complain(problem);
    this.#hadProblem = Boolean(problem);
    const hasData = !facts.isLost && (!this.image.spectra || facts.spectrum?.some((value) => value !== null));
    if (chosen && !chosen.id && hasData) this.kept.offer(chosen.corners);
    this.inspector.show(facts.isLost ? {} : facts);
    this.#refresh();
    byId("inspector").ariaBusy = "false";
  }

  // Drawing and editing

  #setSketch(sketch) {
    this.#sketch = sketch;
    if (sketch) byId("map").focus({ preventScroll: true, focusVisible: false });
    this.#refresh();
  }

  #addCorner(place) {
    if (this.#sketch.click(place, this.map.scale)) this.#endSketch();
    else this.#refresh();
  }

  /** A finished region is kept at once, so that no click can lose it. */
  #endSketch() {
    const { corners, canEnd } = this.#sketch;
    this.#setSketch(null);
    if (canEnd) this.kept.keep(corners);
  }

  #handleAt(place) {
    return !this.#sketch && this.#chosen?.id ? handleAt(this.#chosen, place, this.map.scale) : null;
  }

  #grab(place) {
    const [mark, handle, gesture] = [this.#chosen, this.#handleAt(place), Symbol()];
    const onPixel = ([x, y]) => centreOf([clamp(x, 0, this.image.samples - 1), clamp(y, 0, this.image.lines - 1)]);
    const move = (to) => {
      this.#isDragging = true;
      this.marks.change({ [mark.id]: reshaped(mark, handle, mark.corners.length > 1 ? to : onPixel(to)) }, gesture);
    };
    const release = () => {
      this.#isDragging = false;
      this.#inspect(this.marks.find(mark.id) ?? null);
    };
    return handle && { move, release };
  }

  /** Returns whether there is a corner at `place`. */
  #removeCorner(place) {
    const handle = this.#handleAt(place);
    if (!handle || handle.isNew || this.#chosen.corners.length === 1) return false;
    if (!handle.ring && this.#chosen.corners.length === 3) complain("A region needs three corners; its × removes it.");
    else this.marks.change({ [this.#chosen.id]: reshaped(this.#chosen, handle, null) });
    return true;
  }

  #undo() {
    if (this.#sketch) this.#sketch.corners.pop();
    else this.marks.undo();
    this.#refresh();
  }

  #key(event) {
    const isTyping = event.target.matches("input:not([type=checkbox])");
    const command = event.ctrlKey || event.metaKey ? event.key.toLowerCase() : null;
    if (event.key === "Escape") this.#setSketch(null);
    else if (["Delete", "Backspace"].includes(event.key) && !isTyping && this.#pointer)
      this.#removeCorner(this.#pointer.place);
    else if (["z", "y"].includes(command) && (this.#sketch || !isTyping || byId("kept").contains(event.target))) {
      event.preventDefault();
      if (command === "z" && !event.shiftKey) this.#undo();
      else if (!this.#sketch) this.marks.redo();
    }
  }

  // Keeping the page up to date

  #marksChanged() {
    const before = this.#chosen;
    const now = before?.id ? (this.marks.find(before.id) ?? null) : before;
    this.#chosen = now;
    if (now?.corners !== before?.corners && !this.#isDragging) this.#inspect(now);
    this.#refresh();
    this.#fillSpectra();
  }

  /** Those of the latest marks, one at a time, since each may take a while to read. */
  async #fillSpectra() {
    const lacking = () => this.marks.all.slice(-MOST_FAINT_SPECTRA).find(({ corners }) => !this.#facts.has(corners));
    if (this.#isFilling) return;
    this.#isFilling = true;
    await null; // a new mark is first chosen, and then needs no second reading
    while (!this.#isDragging && lacking() && lacking() !== this.#chosen) {
      await this.#factsOf(lacking());
      this.#refresh();
    }
    this.#isFilling = false;
  }

  get #outlines() {
    const chosenId = this.#sketch ? null : this.#chosen?.id;
    const outlines = this.marks.all.map((mark) => ({
      ...mark,
      colour: this.kept.colourOf(mark),
      isChosen: mark.id === chosenId,
    }));
    if (this.#chosen && !this.#chosen.id) outlines.push({ ...this.#chosen, colour: "white" });
    if (this.#sketch?.corners.length) {
      const corners = [...this.#sketch.corners, ...(this.#pointer ? [this.#pointer.place] : [])];
      outlines.push({ corners, holes: [], colour: "white", isOpen: true });
    }
    return outlines;
  }

  #refresh() {
    const [sketch, chosen] = [this.#sketch, this.#chosen];
    const editing = chosen?.id && (chosen.corners.length > 1 ? "region" : "point");
    byId("hint").textContent = HINTS[sketch ? "drawing" : editing || "picking"];
    byId("draw").ariaPressed = String(Boolean(sketch));
    byId("draw").textContent = sketch?.canEnd ? "Finish region" : "Draw region";
    byId("undo").disabled = sketch ? !sketch.corners.length : !this.marks.canUndo;
    byId("redo").disabled = Boolean(sketch) || !this.marks.canRedo;
    this.kept.show(chosen?.id, ({ corners }) => this.#facts.get(corners)?.problems?.[0]?.message);
    this.map.redraw();
    const faint = this.marks.all
      .map((mark) => ({ spectrum: this.#facts.get(mark.corners)?.spectrum, colour: this.kept.colourOf(mark) }))
      .filter(({ spectrum }) => spectrum);
    const isDrawn = (each, at) => each.spectrum === this.#faint[at].spectrum && each.colour === this.#faint[at].colour;
    if (faint.length === this.#faint.length && faint.every(isDrawn)) return;
    this.#faint = faint;
    this.inspector.compareWith(faint.map(({ spectrum, colour }) => ({ values: numbers(spectrum), colour })));
  }

  #hover(pointer) {
    this.#pointer = pointer;
    byId("map").style.cursor = pointer && this.#handleAt(pointer.place) ? "move" : "";
    this.#readOut();
    if (this.#sketch?.corners.length) this.map.redraw();
  }

  #readOut() {
    const { place, side } = this.#pointer ?? { place: [-1, -1] };
    const [column, row] = place.map(Math.floor);
    const words = this.#isInside(place)
      ? [`row ${row}, column ${column}`, this.pictures.sides[side].wordsAt(row, column)]
      : [];
    byId("cursor").textContent = words.filter(Boolean).join(": ");
  }
}

byId("dismiss").onclick = () => complain(null);
byId("reload").onclick = () => location.reload();
reporting(async () => new Page(await ask("description")).finish())();
