// The list of marks beside the map: their names and classes, and the files that they are saved to and opened from.

import { ask, byId, complain, counted, make, picksFiles, reporting, swatch } from "./page.js";

const FILES = { csv: "spectra.csv", sli: "spectra.zip", geojson: "training.geojson" };
// Of the classes; none is like the pixel's blue or the library's orange.
const COLOURS = ["#15aabf", "#40c057", "#e64dd0", "#e6b800", "#845ef7", "#a9744f", "#f783ac", "#94b816", "#868e96"];
const KEEP_FILE_MS = 60000;

export class Kept {
  #rows = new Map(); // by id
  #classes = [];
  #candidate = null;
  #hasEdited = false;

  /** `onChoose` is given the mark that is to be shown and edited. */
  constructor(image, marks, onChoose) {
    Object.assign(this, { image, marks, onChoose });
    byId("keeping").onsubmit = (event) => {
      event.preventDefault();
      if (this.#candidate) this.keep(this.#candidate);
    };
    for (const button of byId("saving").querySelectorAll("button")) {
      button.hidden = !image.spectra && button.dataset.format !== "geojson";
      button.onclick = reporting(() => this.#save(button));
    }
    picksFiles(byId("open-marks"), byId("mark-files"), "training", (opened) => this.#add(opened));
    addEventListener("beforeunload", (event) => this.#isAtRisk && event.preventDefault());
  }

  get #unsaved() {
    return this.marks.all.filter((mark) => !mark.is_saved).length;
  }

  get #isAtRisk() {
    return (this.#hasEdited && this.#unsaved > 0) || Boolean(this.marks.fault);
  }

  /** The corners that the Keep button would keep, or null. */
  offer(corners) {
    this.#candidate = corners;
    byId("keep").disabled = !corners;
  }

  /** With the name and class that are typed. The class stays for the next only if the user asks for that. */
  keep(corners) {
    const label = byId("label").value.trim();
    const name = byId("name").value.trim() || this.#freeName(label || (corners.length > 1 ? "region" : "pixel"));
    byId("name").value = "";
    if (!byId("same-class").checked) byId("label").value = "";
    const [mark] = this.marks.add([{ name, label, corners }]);
    this.onChoose(mark);
    this.#rows.get(mark.id).row.scrollIntoView({ block: "nearest" });
  }

  #freeName(stem) {
    const taken = new Set(this.marks.all.map(({ name }) => name));
    let number = 1;
    while (taken.has(`${stem} ${number}`)) number++;
    return `${stem} ${number}`;
  }

  /** Those of a file. The user may then choose another of its fields for their classes. */
  #add({ marks, fields, class_field, name_field }) {
    const select = byId("class-field");
    const cell = (mark, field) => mark.cells[fields.indexOf(field)] ?? "";
    const first = this.marks.all.length + 1;
    const added = this.marks.add(
      marks.map((mark, at) => {
        const name = cell(mark, name_field) || `mark ${first + at}`;
        return { name, label: cell(mark, class_field), corners: mark.corners, holes: mark.holes, is_saved: true };
      }),
    );
    select.replaceChildren(new Option("(choose a field)", ""), ...fields.map((field) => new Option(field, field)));
    select.value = class_field ?? "";
    select.onchange = () =>
      this.marks.change(Object.fromEntries(added.map(({ id }, at) => [id, { label: cell(marks[at], select.value) }])));
    byId("class-choice").hidden = fields.length < 2 && (class_field !== null || !fields.length);
  }

  #row(id) {
    const input = (key, ariaLabel, placeholder) => {
      const element = make("input", { ariaLabel, placeholder, maxLength: 200 });
      let gesture;
      element.onfocus = () => (gesture = Symbol());
      element.oninput = () => this.marks.change({ [id]: { [key]: element.value } }, gesture);
      // The browser's own undo goes back through every field of the page, in view or not.
      element.onbeforeinput = (event) => !event.inputType.startsWith("history");
      return element;
    };
    const [name, label] = [input("name", "Name", "Name"), input("label", "Class", "Class, or else the name")];
    label.setAttribute("list", "labels");
    const choose = Object.assign(swatch("", "button"), { title: "Show and edit it", ariaLabel: "Show and edit it" });
    choose.onclick = () => this.onChoose(this.marks.find(id));
    const remove = make("button", { ariaLabel: "Remove", title: "Remove" }, "×");
    remove.onclick = (event) => event.detail < 2 && this.marks.remove(id); // a second click lands on the next row
    const problem = make("p");
    return {
      row: make("li", { className: "row" }, choose, name, label, remove, problem),
      choose,
      name,
      label,
      problem,
    };
  }

  colourOf({ name, label }) {
    return COLOURS[Math.max(this.#classes.indexOf(label || name), 0) % COLOURS.length];
  }

  /** Brings the list up to date. `problemOf` says what is wrong with a mark, if anything. */
  show(chosenId, problemOf) {
    const { all } = this.marks;
    this.#classes = [...new Set(all.map(({ name, label }) => label || name))];
    const rows = new Map(all.map(({ id }) => [id, this.#rows.get(id) ?? this.#row(id)]));
    for (const [id, { row }] of this.#rows) if (!rows.has(id)) row.remove();
    this.#rows = rows;
    let next = null;
    for (const mark of all.toReversed()) {
      const parts = rows.get(mark.id);
      if (!parts.row.isConnected) byId("kept").insertBefore(parts.row, next);
      for (const key of ["name", "label"]) if (parts[key].value !== mark[key]) parts[key].value = mark[key];
      parts.choose.style.background = this.colourOf(mark);
      parts.problem.textContent = problemOf(mark) ?? "";
      next = Object.assign(parts.row, { ariaCurrent: String(mark.id === chosenId) });
    }
    const labels = [...new Set(all.map(({ label }) => label))].filter(Boolean);
    if (labels.join() !== [...byId("labels").options].map(({ value }) => value).join())
      byId("labels").replaceChildren(...labels.map((label) => new Option(label)));
    byId("saving").hidden = !all.length;
    this.#hasEdited ||= this.marks.canUndo;
    this.#tellOfSaving();
  }

  #tellOfSaving() {
    const { fault, isStored } = this.marks;
    const lifetime = this.image.kept.outlasts_server
      ? "on this machine, for this image"
      : "only until this viewer stops";
    const unsaved = `${counted(this.#unsaved, "outline")} not saved: only the GeoJSON holds outlines. Marks are kept ${lifetime}.`;
    const note = byId("unsaved");
    note.textContent = fault ? `Your last changes are only in this page: ${fault}` : this.#unsaved ? unsaved : "";
    note.classList.toggle("urgent", Boolean(fault));
    note.ariaBusy = String(!isStored);
  }

  async #save(button) {
    const [{ format }, marks] = [button.dataset, this.marks.all];
    button.disabled = true;
    const content = await ask("save", { format, marks }).finally(() => (button.disabled = false));
    const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
    make("a", { href, download: FILES[format] }).click();
    setTimeout(() => URL.revokeObjectURL(href), KEEP_FILE_MS);
    if (format === "geojson") this.marks.noteSaved(marks);
    complain(null);
  }
}
