// The user's marks: their history for undo, and their copy on the server, which outlasts the page.
//
// A mark has an `id`, a `name`, a `label`, `corners` and `holes`. It is never altered, only replaced.

import { ask } from "./page.js";

const MOST_UNDONE = 200;
const RETRY_MS = 2000;

let made = 0;
/** Ids sort by age, and no two pages make the same. */
const newId = () => `${Date.now()}-${String(made++).padStart(6, "0")}-${Math.random().toString(36).slice(2)}`;

export class Marks {
  all = [];
  /** Why the server's copy is behind, if it is. */
  fault = null;
  #stored = []; // as the server has them
  #isStoring = false;
  #past = [];
  #future = [];
  #gesture = null;

  constructor(key, onChange) {
    this.key = key;
    this.onChange = onChange;
  }

  /** Those of an earlier page come before any that were made meanwhile. */
  async load() {
    const earlier = (await ask("kept")).filter(({ id }) => !this.find(id));
    const after = (marks) => [...earlier, ...marks];
    const wasStored = this.isStored;
    [this.#stored, this.#past, this.#future] = [after(this.#stored), this.#past.map(after), this.#future.map(after)];
    this.#set(wasStored ? this.#stored : after(this.all));
  }

  find(id) {
    return this.all.find((mark) => mark.id === id);
  }

  get canUndo() {
    return this.#past.length > 0;
  }

  get canRedo() {
    return this.#future.length > 0;
  }

  get isStored() {
    return this.all === this.#stored;
  }

  /** Returns the new marks. */
  add(parts) {
    const added = parts.map((part) => ({ id: newId(), holes: [], is_saved: false, ...part }));
    this.#edit([...this.all, ...added]);
    return added;
  }

  /** `changes` are by id. Those that follow each other with one `gesture`, such as a drag, are undone together. */
  change(changes, gesture) {
    this.#edit(
      this.all.map((mark) => (changes[mark.id] ? { ...mark, ...changes[mark.id], is_saved: false } : mark)),
      gesture,
    );
  }

  remove(id) {
    this.#edit(this.all.filter((mark) => mark.id !== id));
  }

  /** Notes that a file now holds these `saved` ones. */
  noteSaved(saved) {
    const inFile = new Set(saved);
    this.#set(this.all.map((mark) => (inFile.has(mark) ? { ...mark, is_saved: true } : mark)));
  }

  undo() {
    this.#travel(this.#past, this.#future);
  }

  redo() {
    this.#travel(this.#future, this.#past);
  }

  #travel(from, to) {
    if (!from.length) return;
    to.push(this.all);
    this.#gesture = null;
    this.#set(from.pop());
  }

  #edit(marks, gesture = null) {
    if (!gesture || gesture !== this.#gesture) this.#past = [...this.#past.slice(1 - MOST_UNDONE), this.all];
    [this.#future, this.#gesture] = [[], gesture];
    this.#set(marks);
  }

  #set(marks) {
    this.all = marks;
    this.onChange();
    this.#store();
  }

  /** One request at a time, with all that has changed since the last that arrived. */
  async #store() {
    if (this.#isStoring || this.isStored) return;
    const [sent, before, ids] = [this.all, new Set(this.#stored), new Set(this.all.map(({ id }) => id))];
    const removed = this.#stored.map(({ id }) => id).filter((id) => !ids.has(id));
    this.#isStoring = true;
    try {
      await ask("keep", { key: this.key, put: sent.filter((mark) => !before.has(mark)), removed });
      [this.#stored, this.fault] = [sent, null];
    } catch (problem) {
      this.fault = problem.message;
    }
    this.#isStoring = false;
    this.onChange();
    setTimeout(() => this.#store(), this.fault ? RETRY_MS : 0);
  }
}
