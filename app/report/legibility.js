// What keeps a drawing of many buses readable.

const MOST_LABELS = 16;
const COMPASS = [[0, -1], [0, 1], [1, 0], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];

/** The ends of a colour scale. A value far from the bulk is left outside, so that it cannot wash out the rest. */
function robustRange(values, leastSpan) {
  const sorted = [...new Set(values.filter(known))].sort((one, other) => one - other), last = sorted.length - 1;
  if (last < 0) return [0, leastSpan];
  let kept = sorted;
  if (last > 1) {
    const skipped = Math.ceil(last / 20), [low, high] = [sorted[skipped], sorted[last - skipped]];
    const reach = last < 20 ? 2 * Math.max(high - low, Math.abs(low), leastSpan) : (high - low) / 4; // a few have no bulk
    kept = sorted.filter((value) => value >= low - reach && value <= high + reach);
  }
  const lacking = Math.max(0, leastSpan - (kept.at(-1) - kept[0])) / 2;
  return [kept[0] - lacking, kept.at(-1) + lacking];
}

/** Puts each label where it hides least. `marks` are [x, y, how much it matters]. One with no free place is left out. */
function placeLabels(labels, marks, toPixels, [width, height], markSize) {
  const inside = ([x, y], across = 0, up = 0) => x >= across && x <= width - across && y >= up && y <= height - up;
  const spots = marks.map(([x, y, weight]) => [...toPixels(x, y), weight]).filter((spot) => inside(spot));
  const taken = [], placed = [];
  for (const { x, y, lines, colour } of labels) {
    const [atX, atY] = toPixels(x, y);
    if (placed.length >= Math.min(MOST_LABELS, width / 60) || !inside([atX, atY])) continue;
    const across = 5 + 3.2 * Math.max(...lines.map((line) => line.length)), up = 3 + 7.5 * lines.length;
    const choices = [14, 30, 50, 75].flatMap((far) => COMPASS.map(([right, down]) => {
      const reach = far * (right && down ? 0.7 : 1), centre = [atX + right * (across + reach), atY + down * (up + reach)];
      const meets = ([otherX, otherY], wide, high) => Math.abs(centre[0] - otherX) < across + wide && Math.abs(centre[1] - otherY) < up + high;
      if (!inside(centre, across, up) || taken.some((box) => meets(box, box[2], box[3]))) return null;
      return { centre, cost: spots.reduce((sum, spot) => sum + (meets(spot, markSize, markSize) ? spot[2] : 0), far / 18) };
    })).filter(Boolean).sort((one, other) => one.cost - other.cost);
    if (!choices.length) continue;
    const [{ centre }] = choices;
    taken.push([...centre, across + 2, up + 2]);
    placed.push({
      x, y, ax: centre[0] - atX, ay: centre[1] - atY, text: [`<b>${literal(lines[0])}</b>`, ...lines.slice(1).map(literal)].join("<br>"),
      font: { size: 11, color: INK }, bgcolor: "#ffffffe6", bordercolor: colour, borderpad: 1,
      arrowhead: 0, arrowwidth: 1, arrowcolor: INK, standoff: 4,
    });
  }
  return placed;
}
