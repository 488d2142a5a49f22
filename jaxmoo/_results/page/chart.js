// The picture of the front. A point's `customdata` is the place of its front, and its row.

// Okabe and Ito's colours, which stay apart for people who confuse red and green; and Viridis, for many supports.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];
const SHADES = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0c939"];
const MOST_COLOURED = 60;
const FAINT = "#cfd5dc";
const INK = "#1c2430";

const hasWebGl = () => Boolean(document.createElement("canvas").getContext("webgl"));
const view = objectives.length < 3 ? "plane" : objectives.length === 3 && hasWebGl() ? "space" : "parallel";

/** Plotly reads tags and entities. In space it reads tags even after entities, unless something follows the bracket. */
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const asTextInSpace = (text) => text.replaceAll("&", "&\u200b").replaceAll("<", "<\u200b");
const cut = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);
const titleOf = ({ name, sign }, most) => cut(name, most) + (sign < 0 ? " (maximised)" : "");

function colourOf(front, point) {
  if (front.supports <= MOST_COLOURED) return COLOURS[point.support % COLOURS.length];
  return SHADES[Math.floor((SHADES.length * point.support) / front.supports)];
}

function tooltip(front, { f, count }) {
  const lines = objectives.map(({ name }, j) => `${asText(cut(name, 40))}: ${shown(f[j], j)}`);
  return [...lines, counted(count, "nonzero") + (front.size === null ? "" : `, s = ${front.size}`)].join("<br>");
}

/** Some rows of one front, in one colour. */
function trace(front, rows, color, size) {
  const points = rows.map((row) => front.points[row]);
  const column = (j) => points.map((point) => point.f[j]);
  const customdata = rows.map((row) => [fronts.indexOf(front), row]);
  const hovertext = points.map((point) => tooltip(front, point));
  const common = { mode: "markers", marker: { color, size }, customdata, hovertext, hoverinfo: "text" };
  if (view === "space") {
    const [x, y, z] = [0, 1, 2].map(column);
    return { ...common, type: "scatter3d", x, y, z, marker: { color, size: size / 2 } };
  }
  if (view === "plane") {
    const alone = objectives.length === 1;
    const x = alone ? points.map((point) => front.size ?? point.count) : column(0);
    return { ...common, x, y: column(alone ? 0 : 1), cliponaxis: false };
  }
  // Parallel coordinates as plain lines, since Plotly's own cannot be clicked. A null ends each line.
  const heights = ({ f }) => ranges.map(([low, high], j) => (high > low ? (f[j] - low) / (high - low) : 0.5));
  const each = (values) => values.flatMap((value) => Array(objectives.length + 1).fill(value));
  return {
    ...common,
    mode: "lines",
    line: { color, width: 1 },
    opacity: Math.min(1, 0.15 + 8 / Math.sqrt(front.points.length + 400)),
    x: points.flatMap(() => [...objectives.keys(), null]),
    y: points.flatMap((point) => [...heights(point), null]),
    customdata: each(customdata),
    hovertext: each(hovertext),
  };
}

/** The other sizes and the points past the limits in grey, and the rest by support. */
function background(front, rows) {
  const size = front.points.length > 300 ? 6 : front.points.length > 30 ? 8 : 12;
  const others = view === "plane" ? fronts.filter((other) => other !== front) : [];
  const traces = others.map((other) => trace(other, [...other.points.keys()], FAINT, size * 0.6));
  const kept = new Set(rows);
  const barred = [...front.points.keys()].filter((row) => !kept.has(row));
  if (barred.length) traces.push({ ...trace(front, barred, FAINT, size), hoverinfo: "skip" });
  for (const colour of [...COLOURS, ...SHADES]) {
    const own = rows.filter((row) => colourOf(front, front.points[row]) === colour);
    if (own.length) traces.push(trace(front, own, colour, size));
  }
  return traces;
}

function highlight(front, row) {
  const own = { ...trace(front, row === null ? [] : [row], INK, 18), hoverinfo: "skip", opacity: 1 };
  if (view === "plane") own.marker = { ...own.marker, symbol: "circle-open", line: { width: 3 } };
  if (view !== "parallel") return own;
  return { ...own, mode: "lines+markers", line: { color: INK, width: 3 }, marker: { size: 8 } };
}

/** Whether most values of an objective crowd the low end of its range, as a network's losses do. */
function needsLogScale(j) {
  const [low, high] = ranges[j];
  const crowd = fronts.at(-1).points.filter(({ f }) => f[j] - low < (high - low) / 50);
  return low > 0 && high / low > 50 && high / low < 1e6 && crowd.length > fronts.at(-1).points.length / 3;
}

const axis = (text) => ({ title: { text, standoff: 8 }, gridcolor: "#edf0f3", zeroline: false, automargin: true });

function planeLayout() {
  const [first, second] = objectives.map((objective, j) => {
    const title = asText(titleOf(objective, 40));
    return needsLogScale(j) ? { ...axis(`${title} (log scale)`), type: "log", dtick: 1 } : axis(title);
  });
  if (!second) return { xaxis: { ...axis(fronts[0].size === null ? "nonzeros" : "s"), dtick: 1 }, yaxis: first };
  // The rows run from the best first objective, and the right arrow should move right.
  return { xaxis: { ...first, autorange: objectives[0].sign > 0 || "reversed" }, yaxis: second };
}

function spaceLayout(width) {
  const [xaxis, yaxis, zaxis] = objectives.map((objective) => ({
    title: { text: asTextInSpace(titleOf(objective, 24)) },
    tickfont: { size: 10 },
    nticks: 5,
    showspikes: false,
  }));
  const far = width < 500 ? 1.9 : 1.5;
  const camera = { eye: { x: -far, y: -far, z: far / 2 }, center: { x: 0, y: 0, z: -0.15 } };
  return { margin: { l: 0, r: 0, t: 0, b: 0 }, scene: { xaxis, yaxis, zaxis, camera, aspectmode: "cube" } };
}

function parallelLayout(width) {
  const style = { showarrow: false, font: { size: 11 }, bgcolor: "#fff", visible: width / objectives.length > 45 };
  const end = (x, y, value) => ({ ...style, x, y, text: shown(value, x, 3), yshift: y ? 12 : -12 });
  return {
    hoverdistance: 60,
    xaxis: {
      ...axis(""),
      range: [-0.4, objectives.length - 0.6],
      tickvals: [...objectives.keys()],
      ticktext: objectives.map((objective) => asText(titleOf(objective, 18))),
      gridcolor: "#8b95a1",
      fixedrange: true,
    },
    yaxis: { visible: false, range: [-0.09, 1.09], fixedrange: true },
    annotations: ranges.flatMap(([low, high], j) => [end(j, 0, low), end(j, 1, high)]),
  };
}

const VIEWS = {
  plane: { layout: planeLayout, buttons: ["zoom2d", "pan2d", "resetScale2d"], hint: "Click a point" },
  space: { layout: spaceLayout, buttons: ["resetCameraDefault3d"], hint: "Drag to turn. Click a point" },
  parallel: { layout: parallelLayout, buttons: [], hint: "Click a line where it meets an axis" },
};

/** Returns a function that draws a front, its rows within the limits, and the chosen row. */
function chartIn(element, onClick) {
  const { layout, buttons } = VIEWS[view];
  const config = {
    displaylogo: false,
    responsive: true,
    typesetMath: false,
    modeBarButtons: [buttons],
    displayModeBar: buttons.length > 0 && "hover",
  };
  const frame = {
    font: { family: "system-ui, sans-serif", size: 13, color: INK },
    margin: { l: 12, r: 16, t: 28, b: 12 },
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: "#fff", font: { color: INK } },
    uirevision: "kept",
    ...layout(element.clientWidth),
  };
  let drawn = null;
  let wanted = null;
  let traces = [];

  // Drawing waits for the next frame: keys may come faster, and a scene cannot be redrawn from within its own click.
  function redraw() {
    const { front, rows, row } = wanted;
    if (rows !== drawn?.rows) traces = background(front, rows);
    Plotly.react(element, [...traces, highlight(front, row)], frame, config);
    if (!drawn) element.on("plotly_click", ({ points }) => points[0]?.customdata && onClick(...points[0].customdata));
    [drawn, wanted] = [wanted, null];
  }

  return (front, rows, row) => {
    const waiting = wanted !== null;
    if (!waiting && drawn?.rows === rows && drawn.row === row) return;
    wanted = { front, rows, row };
    if (!drawn) redraw();
    else if (!waiting) requestAnimationFrame(redraw);
  };
}
