// Values to colours. Pixels with no data are left clear.

const SAMPLE = 40000;
const STEPS = 1024;
const FLAG_OPACITY = 0.6;
const DIMMED = 0.2;

const levels = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const packed = (red, green, blue) => (red | (green << 8) | (blue << 16) | (255 << 24)) >>> 0;

/** The values that `percent` of the planes lie under and over; null if they hold none. */
export function span(planes, percent) {
  const known = [];
  for (const plane of planes) {
    let count = 0;
    for (let at = 0; at < plane.length; at++) count += plane[at] === plane[at];
    const step = Math.ceil(count / SAMPLE) | 1;
    let [least, most, seen] = [Infinity, -Infinity, 0];
    for (let at = 0; at < plane.length; at++) {
      const value = plane[at];
      if (value !== value) continue;
      if (seen++ % step === 0) known.push(value);
      if (value < least) least = value;
      if (value > most) most = value;
    }
    if (count) known.push(least, most);
  }
  if (!known.length) return null;
  const sorted = Float32Array.from(known).sort();
  const cut = Math.floor((sorted.length * percent) / 100);
  const [low, high] =
    sorted[cut] < sorted.at(-1 - cut) ? [sorted[cut], sorted.at(-1 - cut)] : [sorted[0], sorted.at(-1)];
  return [low, high > low ? high : low + Math.max(Math.abs(low), 1) / 100];
}

function stepper([low, high], steps) {
  const scale = steps / (high - low || Number.MIN_VALUE);
  return (value) => Math.min(Math.max((value - low) * scale, 0), steps - 1) | 0;
}

export function composite([reds, greens, blues], spans, gamma) {
  const pixels = new Uint32Array(reds.length);
  const curve = Uint8Array.from({ length: STEPS }, (_, step) => Math.round(255 * (step / (STEPS - 1)) ** (1 / gamma)));
  const [red, green, blue] = spans.map((each) => stepper(each, STEPS));
  for (let at = 0; at < pixels.length; at++) {
    if (Number.isNaN(reds[at] + greens[at] + blues[at])) continue;
    pixels[at] = packed(curve[red(reds[at])], curve[green(greens[at])], curve[blue(blues[at])]);
  }
  return pixels;
}

/** `ramp` holds red, green and blue for each step. */
export function scaled(plane, limits, ramp) {
  const colours = Uint32Array.from({ length: ramp.length / 3 }, (_, at) =>
    packed(...ramp.subarray(3 * at, 3 * at + 3)),
  );
  const step = stepper(limits, colours.length);
  const pixels = new Uint32Array(plane.length);
  for (let at = 0; at < pixels.length; at++) if (!Number.isNaN(plane[at])) pixels[at] = colours[step(plane[at])];
  return pixels;
}

/** The key's entry for a value. That of a plane of flags is for the first flag that is set. */
export const entryFor = (key, value) => key.find(({ code, mask }) => (mask ? value & mask : value === code));

/** Adds the entries that occur to `seen`. If one is `singled` out, the others are dimmed. */
export function keyed(plane, key, seen, singled) {
  const colours = new Map([[NaN, 0]]);
  const colourOf = (value) => {
    const entry = entryFor(key, value);
    for (const each of key) if (each === entry || value & each.mask) seen.add(each);
    const isSingled = singled && (singled === entry || value & singled.mask);
    const tone = entry && levels((isSingled ? singled : entry).colour);
    colours.set(value, tone ? packed(...tone.map((level) => (singled && !isSingled ? level * DIMMED : level))) : 0);
    return colours.get(value);
  };
  const pixels = new Uint32Array(plane.length);
  for (let at = 0; at < pixels.length; at++) pixels[at] = colours.get(plane[at]) ?? colourOf(plane[at]);
  return pixels;
}

/** Tints the pixels that have a flag. Where there are several, the first shows. */
export function tint(pixels, plane, flags) {
  const bytes = new Uint8Array(pixels.buffer);
  let taken = 0;
  for (const { mask, colour } of flags) {
    const tone = levels(colour);
    for (let at = 0; at < plane.length; at++) {
      if (!(plane[at] & mask) || plane[at] & taken) continue;
      for (let part = 0; part < 3; part++) bytes[4 * at + part] += FLAG_OPACITY * (tone[part] - bytes[4 * at + part]);
      bytes[4 * at + 3] = 255;
    }
    taken |= mask;
  }
}
