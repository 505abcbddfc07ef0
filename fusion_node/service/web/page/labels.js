// Puts each label where it covers no other, with a line to its mark if that is not beside it.

const LINE_PX = 13;
const DISTANCES_PX = [9, 18, 30, 46];
const NARROW_PX = 500; // below this width a label is the name alone, in the two nearest places
const DIRECTIONS = [[1, 0], [1, -1], [1, 1], [-1, 0], [-1, -1], [-1, 1], [0, -1], [0, 1]];
const MOST = 400;
const MOST_MINOR = 60;

export const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

// Each label has `at`, `lines` and `colour`. One whose mark is large has a `clearance` too.
// Earlier ones get the better places. The mark of one that
// `isMinor` may be covered. Returns the labels that were drawn.
export function drawLabels(context, area, labels, halo) {
  const isInside = ({ x, y, width, height }) =>
    x >= area.left && y >= area.top && x + width <= area.left + area.width && y + height <= area.top + area.height;
  const inside = labels.filter(({ at: [x, y] }) => isInside({ x, y, width: 0, height: 0 }));
  const major = inside.filter(({ isMinor }) => !isMinor).slice(0, MOST);
  const visible = [...major, ...inside.filter(({ isMinor }) => isMinor).slice(0, MOST_MINOR)];
  const taken = major.map(({ at: [x, y] }) => ({ x: x - 4, y: y - 4, width: 8, height: 8 }));
  Object.assign(context, { textAlign: "left", textBaseline: "top", lineJoin: "round" });
  const tracks = visible.filter(({ isTrack }) => isTrack).map(({ at }) => at);
  const gap = (box, [x, y]) => Math.hypot(Math.max(box.x - x, x - box.x - box.width, 0), Math.max(box.y - y, y - box.y - box.height, 0));
  const distances = DISTANCES_PX.slice(0, area.width < NARROW_PX ? 2 : undefined);
  const place = (label, lines) => {
    const { at: [x, y], colour } = label;
    const [width, height] = [Math.max(...lines.map((line) => context.measureText(line).width)) + 2, LINE_PX * lines.length];
    for (const distance of distances) {
      for (const [u, v] of DIRECTIONS) {
        const reach = (distance + (label.clearance ?? 0)) / Math.hypot(u, v);
        const box = { x: x + u * reach + ((u - 1) * width) / 2, y: y + v * reach + ((v - 1) * height) / 2, width, height };
        if (!isInside(box) || taken.some((other) => overlap(box, other))) continue;
        // Nearer to another track than to its own, it would be read as that one's.
        if (label.isTrack && tracks.some((other) => gap(box, other) < gap(box, label.at) - 0.5)) continue;
        taken.push((label.box = box));
        Object.assign(context, { globalAlpha: 0.8, lineWidth: 1, strokeStyle: colour, fillStyle: colour });
        context.beginPath();
        context.moveTo(x, y);
        context.lineTo(x + u * reach, y + v * reach);
        if (distance > DISTANCES_PX[0]) context.stroke();
        Object.assign(context, { globalAlpha: 1, lineWidth: 3, strokeStyle: halo });
        lines.forEach((line, k) => {
          // Each line keeps to the side of its mark.
          const left = box.x + ((1 - u) / 2) * (width - 2 - context.measureText(line).width);
          context.strokeText(line, left, box.y + k * LINE_PX);
          context.fillText(line, left, box.y + k * LINE_PX);
        });
        return true;
      }
    }
    return false;
  };
  return visible.filter((label) => (area.width >= NARROW_PX && label.lines.length > 1 && place(label, label.lines)) || place(label, label.lines.slice(0, 1)));
}
