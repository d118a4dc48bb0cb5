// Outlines on the map: drawing a region, editing the corners of a mark, and painting them.

const REACH = 8; // CSS pixels, within which a corner is meant
const SAME_SPOT = 1.5;
const POINT_RADIUS = 8;

const distance = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
const halfway = (one, other) => one.map((place, axis) => (place + other[axis]) / 2);
const ringsOf = ({ corners, holes }) => [corners, ...holes];

/** A region that is being drawn. */
export class Sketch {
  corners = [];

  /** Returns whether the click ends the region. Every other click at a new spot is a corner, however near the last. */
  click(place, scale) {
    const [first, last] = [this.corners[0], this.corners.at(-1)];
    const isAgain = last && distance(place, last) < SAME_SPOT * scale;
    if (this.canEnd) {
      const room = Math.min(...this.corners.slice(1).map((corner) => distance(corner, first))) / 2;
      if (isAgain || distance(place, first) < Math.min(REACH * scale, room)) return true;
    }
    if (!isAgain) this.corners.push(place);
    return false;
  }

  get canEnd() {
    return this.corners.length >= 3;
  }
}

/** A mark's corners, and the middles of its edges, which become corners when they are dragged. */
function handlesOf(mark) {
  return ringsOf(mark).flatMap((ring, number) =>
    ring.flatMap((place, at) => [
      { ring: number, at, place },
      ...(ring.length > 1
        ? [{ ring: number, at: at + 1, place: halfway(place, ring[(at + 1) % ring.length]), isNew: true }]
        : []),
    ]),
  );
}

export function handleAt(mark, place, scale) {
  const away = (handle) => distance(handle.place, place);
  const near = handlesOf(mark).filter((handle) => away(handle) < REACH * scale);
  return near.sort((one, other) => Boolean(one.isNew) - Boolean(other.isNew) || away(one) - away(other))[0];
}

/** The mark's `corners` and `holes` with the handle at `place`, or with no place, without it. */
export function reshaped(mark, { ring, at, isNew }, place) {
  const rings = ringsOf(mark).map((each) => [...each]);
  rings[ring].splice(at, isNew ? 0 : 1, ...(place ? [place] : []));
  return { corners: rings[0], holes: rings.slice(1).filter((hole) => hole.length >= 3) };
}

function stroke(context, colour, trace) {
  context.beginPath();
  trace();
  for (const [strokeStyle, lineWidth] of [
    ["black", 4],
    [colour, 2],
  ])
    Object.assign(context, { strokeStyle, lineWidth }).stroke();
}

function dot(context, [x, y], radius, colour) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  Object.assign(context, { fillStyle: colour, strokeStyle: "black", lineWidth: 1 }).fill();
  context.stroke();
}

/** `onScreen` gives a place's CSS pixels. A mark that `isOpen` is still being drawn, and one that `isChosen` has handles. */
export function paintMark(context, onScreen, mark) {
  const { corners, colour, isOpen, isChosen } = mark;
  const isPoint = !isOpen && corners.length === 1;
  const [x, y] = corners[0].map(Math.floor);
  const rings = isPoint
    ? [
        [
          [x, y],
          [x + 1, y],
          [x + 1, y + 1],
          [x, y + 1],
        ],
      ]
    : ringsOf(mark);
  context.lineJoin = "round";
  stroke(context, colour, () => {
    if (isPoint) context.arc(...onScreen(corners[0]), POINT_RADIUS, 0, 2 * Math.PI);
    for (const ring of rings) {
      context.moveTo(...onScreen(ring[0]));
      for (const corner of ring) context.lineTo(...onScreen(corner));
      if (!isOpen) context.closePath();
    }
  });
  if (isOpen) for (const corner of corners) dot(context, onScreen(corner), 3, "white");
  if (isChosen && !isPoint)
    for (const { place, isNew } of handlesOf(mark))
      dot(context, onScreen(place), isNew ? 3 : 4.5, isNew ? colour : "white");
}
