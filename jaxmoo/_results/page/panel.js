// The account of the chosen point. Labels only ever become text nodes.

const byId = (id) => document.getElementById(id);

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const quiet = (text) => make("p", { className: "quiet" }, text);
const heading = (text) => make("h3", {}, text);

function tableRow(label, ...cells) {
  const head = make("th", { scope: "row", className: "label" }, label);
  return make("tr", {}, head, ...cells.map((cell) => make("td", {}, cell)));
}

function bar(share) {
  const element = make("div", { className: share < 0 ? "bar negative" : "bar" });
  element.style.width = `${100 * Math.abs(share)}%`;
  return element;
}

function scroller(label, rows) {
  const properties = { className: "scroller", tabIndex: 0, role: "group", ariaLabel: label };
  return make("div", properties, make("table", {}, ...rows));
}

function nonzerosOf({ count, variables: listed, values }) {
  const largest = Math.abs(values[0]);
  const rows = listed.map((variable, k) => tableRow(names[variable], bar(values[k] / largest), rounded(values[k], 4)));
  const parts = [heading(`${counted(count, "nonzero")} of ${counted(variables, "variable")}`)];
  if (count > listed.length) {
    const rest = (count - listed.length).toLocaleString("en");
    parts.push(quiet(`The ${listed.length} largest. The other ${rest} are left out.`));
  }
  return count ? [...parts, scroller("Nonzeros", rows)] : parts;
}

function leavesOf(point) {
  const rows = leaves.map(({ name, size }, k) => {
    const count = point.leaves[k];
    return tableRow(name, bar(size && count / size), `${count.toLocaleString("en")} of ${size.toLocaleString("en")}`);
  });
  return rows.length ? [heading("Nonzeros in each part"), scroller("Parts", rows)] : [];
}

/** What entered and left since the neighbour before it, or else where that last happened. */
function changesAt(front, row) {
  const last = front.points.findLastIndex((point, other) => other <= row && point.entered);
  if (front.points.length < 2) return [];
  if (!row) return [heading("The first point"), quiet("Move on to see what enters and leaves.")];
  const parts = [heading(last === row ? "Since the point before" : "The same variables as the point before")];
  if (last < 0) return parts;
  if (last < row) parts.push(quiet(`The last change, ${counted(row - last, "point")} back:`));
  for (const [verb, { count, some }] of [["Entered", front.points[last].entered], ["Left", front.points[last].left]]) {
    const listed = some.slice(0, count > some.length ? 4 : count).map((variable) => names[variable]);
    const more = count > listed.length ? ` and ${(count - listed.length).toLocaleString("en")} more` : "";
    const line = make("p", { className: "change label" }, make("b", {}, `${verb} `), listed.join(", ") + more);
    if (count) parts.push(line);
  }
  return parts;
}

/** What the next size buys at this point, or at the largest size what that one bought. */
function boughtAt(front, { f }) {
  const place = fronts.indexOf(front);
  const other = fronts[place + 1] ?? fronts[place - 1];
  if (!other) return [];
  const rows = objectives.map(({ name }, j) => {
    const value = bestAtNoCost(other, f, j);
    if (value === null) return tableRow(name, "out of reach", "");
    const change = (value > f[j] ? "+" : "") + rounded(value - f[j], 3);
    return tableRow(name, shown(value, j), value === f[j] ? "no change" : change);
  });
  const title = other.size > front.size ? `What s = ${other.size} buys` : `What s = ${other.size} would cost`;
  const note = objectives.length > 1 ? [quiet("The best of each objective, if no other may get worse.")] : [];
  return [heading(title), ...note, make("table", {}, ...rows)];
}

function describe(front, row) {
  const point = front.points[row];
  const values = point?.f.map((value, j) => tableRow(titleOf(objectives[j], Infinity), shown(value, j))) ?? [];
  const ofSize = front.size === null ? "" : `front = sizes[${front.size}]; `;
  byId("row").textContent = point ? `${ofSize}front[${row}]` : "none";
  byId("objectives").replaceChildren(...values);
  byId("bought").replaceChildren(...(point ? boughtAt(front, point) : []));
  byId("changes").replaceChildren(...(point ? changesAt(front, row) : []));
  byId("leaves").replaceChildren(...(point ? leavesOf(point) : []));
  byId("nonzeros").replaceChildren(...(point ? nonzerosOf(point) : [quiet("No point is within the limits.")]));
}
