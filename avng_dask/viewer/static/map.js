// The canvas that shows the images, and the view of them. x is the column and y the row, from the image's corner.

import { byId, clamp, followDrag, offsetIn } from "./page.js";

const MOST_OPENING_PIXELS = 9e6; // of the first view, so that a large mosaic opens as soon as a small one
const FEWEST_PIXELS_ACROSS = 4;
const WIDEST_OF_WHOLE = 2;
const CLICK_SLIP = 5;
const LOCATOR = { longest: 120, shortest: 10 };
const KEY_STEP = 0.15;
const SWIPE_STEP = 0.05;
const WHEEL_PER_DOUBLING = { [WheelEvent.DOM_DELTA_PIXEL]: 300, [WheelEvent.DOM_DELTA_LINE]: 9 };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class ImageMap {
  /** The column and row in the middle of a pane. */
  centre = [0, 0];
  /** Image pixels to a CSS pixel. */
  scale = 1;
  #element = byId("map");
  #canvas = this.#element.firstElementChild;
  #pictures = []; // for each image, its sheet and a canvas of that
  #isBeside = false; // two images then have a pane each; otherwise they share one, under a swipe
  #swipe = 0.5;
  #frame = null;

  /**
   * `events` has `move`, `click`, `hover`, `nudge` and `menu`; `overlay`, which draws on a pane; and `grab`, which may
   * give the `move` and `release` of a drag that is not to pan.
   */
  constructor(image, events) {
    this.image = image;
    this.events = events;
    const { lines, samples } = image;
    const [width, height] = this.#size;
    const halfFilled = 2 * Math.min(samples / width, lines / height); // a long line would be a thread
    const opening = Math.min(this.#wholeScale, halfFilled, Math.sqrt(MOST_OPENING_PIXELS / width / height));
    this.look([samples / 2, lines / 2], opening);
    this.#listen();
    if (image.other) this.#listenToSwipe();
  }

  /** Of a pane. */
  get #size() {
    return [Math.max(this.#element.clientWidth, 2) / (this.#isBeside ? 2 : 1), Math.max(this.#element.clientHeight, 1)];
  }

  /** The place at a pane's top left. */
  get #corner() {
    return this.centre.map((place, axis) => place - (this.#size[axis] * this.scale) / 2);
  }

  /** The part of the image that is in view. */
  get box() {
    const { lines, samples } = this.image;
    const [[x, y], [width, height]] = [this.#corner, this.#size.map((size) => size * this.scale)];
    const before = (place, size) => clamp(Math.floor(place / this.stride + 1e-9) * this.stride, 0, size);
    const after = (place, size) => clamp(Math.ceil(place), 0, size);
    return {
      top: before(y, lines),
      left: before(x, samples),
      bottom: after(y + height, lines),
      right: after(x + width, samples),
    };
  }

  /** The power of two that leaves about one value to a CSS pixel, and every value once they all fit. */
  get stride() {
    return 2 ** clamp(Math.round(Math.log2(this.scale)), 0, 20);
  }

  get #wholeScale() {
    return Math.max(this.image.samples / this.#size[0], this.image.lines / this.#size[1]);
  }

  get #scales() {
    return [Math.min(FEWEST_PIXELS_ACROSS / this.#size[0], this.#wholeScale), WIDEST_OF_WHOLE * this.#wholeScale];
  }

  /** The image can be neither lost from view nor zoomed past its pixels. */
  look([x, y], scale = this.scale) {
    const [closest, widest] = this.#scales;
    this.scale = clamp(scale, closest, widest);
    this.centre = [clamp(x, 0, this.image.samples), clamp(y, 0, this.image.lines)];
    byId("zoom-in").disabled = this.scale === closest;
    byId("zoom-out").disabled = this.scale === widest;
    this.#placeLocator();
    this.redraw();
    this.events.move(this);
  }

  /** Pans only if it must. */
  reveal(place) {
    const isOff = (at, axis) => Math.abs(at - this.centre[axis]) > (this.#size[axis] * this.scale) / 2;
    if (place.some(isOff)) this.look(place);
  }

  /** `pixels` are the colours of the `side`th image's `sheet`. */
  show(side, sheet, pixels) {
    const canvas = sheet.size ? new OffscreenCanvas(sheet.width, sheet.height) : null;
    canvas?.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), sheet.width), 0, 0);
    this.#pictures[side] = { sheet, canvas };
    this.redraw();
  }

  redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      this.#draw();
    });
  }

  #draw() {
    const [whole, [width, height], [left, top]] = [this.#element.clientWidth, this.#size, this.#corner];
    [this.#canvas.width, this.#canvas.height] = [whole, height].map((size) => Math.round(size * devicePixelRatio));
    const context = this.#canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.imageSmoothingEnabled = false;
    const edges = [0, this.image.other ? this.#parting : whole, whole];
    const onScreen = ([x, y]) => [(x - left) / this.scale, (y - top) / this.scale];
    this.#pictures.forEach(({ sheet, canvas }, side) => {
      context.save();
      context.beginPath();
      context.rect(edges[side], 0, edges[side + 1] - edges[side], height);
      context.clip();
      if (this.#isBeside) context.translate(side * width, 0);
      const size = [sheet.width, sheet.height].map((count) => (count * sheet.stride) / this.scale);
      if (canvas)
        context.drawImage(canvas, ...onScreen([sheet.left * sheet.stride, sheet.top * sheet.stride]), ...size);
      this.events.overlay(context, onScreen);
      context.restore();
    });
  }

  /** Where the first image ends and the second begins, in CSS pixels. */
  get #parting() {
    return this.#element.clientWidth * (this.#isBeside ? 0.5 : this.#swipe);
  }

  #sideOf(event) {
    return Number(Boolean(this.image.other) && offsetIn(this.#element, event)[0] >= this.#parting);
  }

  /** A drag stays with the pane of the `side` that it began on. */
  #placeOf(event, side = this.#sideOf(event)) {
    const [across, down] = offsetIn(this.#element, event);
    const [left, top] = this.#corner;
    return [left + (across - (this.#isBeside ? side * this.#size[0] : 0)) * this.scale, top + down * this.scale];
  }

  #placeLocator() {
    const { lines, samples } = this.image;
    const { top, left, bottom, right } = this.box;
    const side = (size) => `${Math.max((LOCATOR.longest * size) / Math.max(lines, samples), LOCATOR.shortest)}px`;
    const share = (part, size) => `${(100 * part) / size}%`;
    Object.assign(byId("locator").style, { width: side(samples), height: side(lines) });
    Object.assign(byId("in-view").style, {
      top: share(top, lines),
      height: share(bottom - top, lines),
      left: share(left, samples),
      width: share(right - left, samples),
    });
    byId("locator").hidden = bottom - top === lines && right - left === samples;
  }

  #key(event) {
    const arrow = ARROWS[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (arrow && event.shiftKey) this.events.nudge(arrow);
    else if (arrow)
      this.look(this.centre.map((place, axis) => place + arrow[axis] * KEY_STEP * this.#size[axis] * this.scale));
    else if (event.key === "+" || event.key === "=") byId("zoom-in").click();
    else if (event.key === "-") byId("zoom-out").click();
    else if (event.key === "0") byId("whole").click();
    else if (event.key === "Enter") this.events.click(this.centre);
    else return;
    event.preventDefault();
  }

  #press(pressed) {
    const side = this.#sideOf(pressed);
    const start = this.#placeOf(pressed);
    const grabbed = this.events.grab(start);
    let hasMoved = false;
    const move = (event) => {
      hasMoved ||= Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) >= CLICK_SLIP;
      if (!hasMoved) return;
      const place = this.#placeOf(event, side);
      if (grabbed) grabbed.move(place);
      else this.look(this.centre.map((at, axis) => at + start[axis] - place[axis]));
    };
    followDrag(move, (event) => {
      this.#element.focus({ preventScroll: true, focusVisible: false });
      if (hasMoved) grabbed?.release();
      else if (event.type === "pointerup") this.events.click(this.#placeOf(event, side));
    });
  }

  /** The place under the pointer stays there. */
  #wheel(event) {
    event.preventDefault();
    const scale = clamp(this.scale * 2 ** (event.deltaY / (WHEEL_PER_DOUBLING[event.deltaMode] ?? 1)), ...this.#scales);
    const under = this.#placeOf(event);
    this.look(
      this.centre.map((at, axis) => under[axis] + ((at - under[axis]) * scale) / this.scale),
      scale,
    );
  }

  #listen() {
    const { lines, samples } = this.image;
    const element = this.#element;
    element.onpointerdown = (event) => event.isPrimary && !event.button && this.#press(event);
    element.onpointermove = (event) => this.events.hover(this.#placeOf(event), this.#sideOf(event));
    element.onpointerleave = () => this.events.hover(null);
    element.oncontextmenu = (event) => !this.events.menu(this.#placeOf(event));
    element.onkeydown = (event) => this.#key(event);
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    byId("zoom-in").onclick = () => this.look(this.centre, this.scale / 2);
    byId("zoom-out").onclick = () => this.look(this.centre, this.scale * 2);
    byId("whole").onclick = () => this.look([samples / 2, lines / 2], this.#wholeScale);
    byId("locator").onclick = (event) => {
      const [across, down] = offsetIn(event.currentTarget, event);
      this.look([
        (samples * across) / event.currentTarget.clientWidth,
        (lines * down) / event.currentTarget.clientHeight,
      ]);
    };
    new ResizeObserver(() => this.look(this.centre)).observe(element);
  }

  #listenToSwipe() {
    const handle = byId("swipe");
    const moveTo = (share) => {
      this.#swipe = clamp(share, 0, 1);
      handle.ariaValueNow = Math.round(100 * this.#swipe);
      handle.style.left = `${100 * (this.#isBeside ? 0.5 : this.#swipe)}%`;
      this.redraw();
    };
    const follow = (event) => moveTo(offsetIn(this.#element, event)[0] / this.#element.clientWidth);
    handle.onpointerdown = (pressed) => {
      pressed.preventDefault();
      followDrag(follow, (event) => event.clientX === pressed.clientX && this.events.click(this.#placeOf(event)));
    };
    handle.onkeydown = (event) => moveTo(this.#swipe + SWIPE_STEP * (ARROWS[event.key]?.[0] ?? 0));
    byId("layout").onchange = () => {
      const shareOfWhole = this.scale / this.#wholeScale;
      this.#isBeside = handle.classList.toggle("fixed", byId("layout").value === "beside");
      moveTo(this.#swipe);
      this.look(this.centre, shareOfWhole * this.#wholeScale);
    };
    handle.hidden = byId("comparing").hidden = false;
    moveTo(this.#swipe);
  }
}
