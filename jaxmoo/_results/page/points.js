// The fronts, and the rules that choose among their points. Nothing here touches the screen.
"use strict";

const { objectives, variables, names, leaves, fronts } = JSON.parse(document.getElementById("data").textContent);

/** The least and the greatest value of each objective over some points. */
function rangesOf(points) {
  return objectives.map((_, j) =>
    points.reduce(([low, high], { f }) => [Math.min(low, f[j]), Math.max(high, f[j])], [Infinity, -Infinity]),
  );
}

const ranges = rangesOf(fronts.flatMap((front) => front.points));
for (const front of fronts) {
  front.ranges = rangesOf(front.points);
  front.supports = new Set(front.points.map((point) => point.support)).size;
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const rounded = (value, digits) => String(Number(value.toPrecision(digits)));

/** A value of an objective, with enough digits that a large offset does not hide its range. */
function shown(value, j, digits = 5) {
  const [low, high] = ranges[j];
  const hidden = high > low ? Math.floor(Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low))) : 0;
  return rounded(value, Math.min(digits + Math.max(hidden, 0), 16));
}

/** The rows that keep the limits, each of which is a number or null. */
function rowsWithin(front, limits) {
  const keeps = ({ f }) => limits.every((limit, j) => limit === null || objectives[j].sign * (f[j] - limit) <= 0);
  return front.points.flatMap((point, row) => (keeps(point) ? [row] : []));
}

/** The row that `front.best(limits=...)` gives: the least worst of the objectives that have no limit. */
function bestRow(front, rows, limits) {
  const counts = limits.map((limit) => limit === null || !limits.includes(null));
  const scored = rows.map((row) => {
    const unit = front.ranges.map(([low, high], j) => {
      const value = front.points[row].f[j];
      return high > low ? (objectives[j].sign > 0 ? value - low : high - value) / (high - low) : 0;
    });
    return { row, worst: Math.max(...unit.filter((_, j) => counts[j])), sum: unit.reduce((a, b) => a + b) };
  });
  return scored.sort((a, b) => a.worst - b.worst || a.sum - b.sum)[0].row;
}

/** The best value of objective j on a front, with every other objective as good as at `f`; or null. */
function bestAtNoCost(front, f, j) {
  const sign = objectives[j].sign;
  const rows = rowsWithin(front, f.map((value, other) => (other === j ? null : value)));
  const least = rows.reduce((least, row) => Math.min(least, sign * front.points[row].f[j]), Infinity);
  return rows.length ? sign * least : null;
}
