// The state of the page, and the controls that change it.

const STATUSES = {
  max_iter: "the search ran out of steps, so some points could still be improved.",
  time_limit: "the time ran out, so this front may be incomplete.",
  stopped: "the run was stopped early, so this front may be incomplete.",
  interrupted: "the run was interrupted, so this front may be incomplete.",
  unbounded: "an objective improves without limit, so this is only a part of the front.",
  non_finite: "the objectives were not finite everywhere.",
};
const SLIDER_STEPS = 1000;

const limits = objectives.map(() => null);
let front = fronts.at(-1);
let rows = [];
let row = null;

const draw = chartIn(byId("chart"), (place, clicked) => {
  if (fronts[place] !== front) narrow(fronts[place]);
  if (rows.includes(clicked)) choose(clicked);
});

function choose(chosen) {
  row = chosen ?? null;
  Object.assign(byId("place"), { max: Math.max(rows.length - 1, 0), value: rows.indexOf(row) });
  describe(front, row);
  draw(front, rows, row);
}

function step(by) {
  choose(rows[Math.min(Math.max(rows.indexOf(row) + by, 0), rows.length - 1)]);
}

/** Show a front under the present limits, and choose its knee, or the best point that they allow. */
function narrow(shownFront) {
  front = shownFront;
  rows = rowsWithin(front, limits);
  const limited = limits.some((limit) => limit !== null);
  const all = counted(front.points.length, "point");
  const best = front.points.length > 1 ? " None is better than another in every objective." : "";
  byId("size").value = front.size;
  byId("summary").textContent = `${all} on ${counted(front.supports, "set")} of variables.${best}`;
  byId("within").textContent = limited ? `${rows.length.toLocaleString("en")} of ${all} within the limits.` : "";
  byId("status").hidden = front.status === "converged";
  byId("status").textContent = front.status === "converged" ? "" : `Status ${front.status}: ${STATUSES[front.status]}`;
  byId("stepper").hidden = byId("hint").hidden = front.points.length < 2;
  choose(!rows.length ? null : limited ? bestRow(front, rows, limits) : front.knee);
}

function limitControls({ name, sign }, j) {
  const [low, high] = ranges[j];
  const loosest = sign > 0 ? SLIDER_STEPS : 0;
  const text = `${name} at ${sign > 0 ? "most" : "least"}`;
  const box = make("input", { type: "number", step: "any", id: `limit-${j}`, placeholder: "any" });
  const slider = make("input", { type: "range", min: 0, max: SLIDER_STEPS, value: loosest });
  slider.ariaLabel = `${text}, slider`;
  const apply = () => {
    limits[j] = Number.isFinite(box.valueAsNumber) ? box.valueAsNumber : null;
    narrow(front);
  };
  box.oninput = () => {
    slider.value = box.value === "" ? loosest : (SLIDER_STEPS * (box.valueAsNumber - low)) / (high - low);
    apply();
  };
  slider.oninput = () => {
    const at = slider.valueAsNumber;
    const value = low + ((high - low) * at) / SLIDER_STEPS;
    // At the tight end, rounding must not shut out the best point.
    box.value = at === loosest ? "" : at === SLIDER_STEPS - loosest ? (sign > 0 ? low : high) : shown(value, j, 4);
    apply();
  };
  slider.hidden = high === low;
  return make("div", { className: "limit" }, make("label", { htmlFor: box.id, className: "label" }, text), box, slider);
}

function onKey(event) {
  const by = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
  if (!by || event.altKey || event.ctrlKey || event.metaKey || event.target.matches(".limit input, select")) return;
  event.preventDefault();
  step(event.shiftKey ? 10 * by : by);
}

const labels = objectives.map(({ name }) => name);
const title = { 1: `The best ${labels[0]}`, 2: labels.join(" against ") }[labels.length];
const grey = fronts.length > 1 && view === "plane" ? " Other sizes are grey." : "";
byId("title").textContent = document.title = title ?? `A trade-off of ${labels.length} objectives`;
byId("hint").textContent = `${VIEWS[view].hint}, or use the arrow keys. Colour follows the set of variables.${grey}`;
byId("limits").append(...objectives.map(limitControls));
byId("size").append(...fronts.map(({ size }) => make("option", {}, String(size))));
byId("size-choice").hidden = front.size === null;
byId("size").onchange = ({ target }) => narrow(fronts[target.selectedIndex]);
byId("place").oninput = ({ target }) => choose(rows[target.value]);
byId("previous").onclick = () => step(-1);
byId("next").onclick = () => step(1);
byId("knee").onclick = () => choose(rows.toSorted((a, b) => Math.abs(a - front.knee) - Math.abs(b - front.knee))[0]);
document.addEventListener("keydown", onKey);
narrow(front);
