"use strict";
// The charts over time, and what all charts share. Colours are from Okabe and Ito's palette for colour-blind readers.

const INK = "#17222e", SOFT = "#566474", GRID = "#eef1f4", GREY = "#9aa7b5";
const TSO = "#0072b2", DSO = "#e69f00", BAD = "#b83c00";
const PURCHASES = [
  { name: "TSO turn-up", colour: "#56b4e9", sign: 1 },
  { name: "TSO turn-down", colour: TSO, sign: -1 },
  { name: "DSO turn-up", colour: "#f3cd6b", sign: 1 },
  { name: "DSO turn-down", colour: DSO, sign: -1 },
];
const MOST_BARS = 200; // beyond this a series is one stepped area, which draws far faster
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const unpacked = new Map();

/** The layers of an array that the report packed, each a Float32Array. */
async function unpack(text, layers) {
  if (!unpacked.has(text)) {
    const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    unpacked.set(text, new Response(stream).arrayBuffer());
  }
  const values = new Float32Array(await unpacked.get(text));
  const size = values.length / layers;
  return Array.from({ length: layers }, (_, layer) => values.subarray(layer * size, (layer + 1) * size));
}

/** Plotly reads tags and %{…} in its text, so users' words must hold neither. */
const literal = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
const listed = (values, sign = 1) => Array.from(values, (value) => (Number.isFinite(value) ? sign * value : null));
const axis = (title, more = {}) => ({
  title: { text: title, font: { size: 12 }, standoff: 8 },
  gridcolor: GRID, zerolinecolor: GREY, automargin: true, fixedrange: true, separatethousands: true,
  exponentformat: "none", ticklabelstandoff: 3, ...more,
});
const message = (text) => [{ text, xref: "paper", yref: "paper", x: 0.5, y: 0.7, showarrow: false, font: { size: 14 } }];

function draw(element, traces, layout, config = {}) {
  return Plotly.react(element, traces, {
    height: element.clientHeight,
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: SOFT },
    margin: { l: 58, r: 8, t: 30, b: 40 },
    paper_bgcolor: "#fff", plot_bgcolor: "#fff",
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1.03, yanchor: "bottom", traceorder: "normal", uirevision: 1 },
    hovermode: "x unified",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#c3ccd6", font: { color: INK }, namelength: -1 },
    barmode: "relative", bargap: 0.18,
    ...layout,
  }, { responsive: true, displayModeBar: false, showTips: false, ...config });
}

/** Ticks at round local times. The axis counts slots, so a day of 92 or 100 quarter-hours is drawn as it was. */
function timeTicks(local, [from, to], width) {
  const slots = [];
  for (let slot = Math.max(0, Math.ceil(from)); slot <= Math.min(to, local.length - 1); slot++) {
    if (local[slot]) slots.push(slot);
  }
  const room = Math.max(2, Math.floor(width / 80));
  const minutes = slots.map((slot) => Date.parse(`${local[slot]}Z`) / 60000);
  let ticks = slots;
  for (const step of [15, 30, 60, 120, 180, 360, 720, ...[1, 2, 4, 7, 14, 28, 91, 364].map((days) => days * 1440)]) {
    if (ticks.length <= room) break;
    const period = (index) => Math.floor(minutes[index] / step);
    ticks = slots.filter((_, index) => (index ? period(index) !== period(index - 1) : minutes[0] % step === 0));
  }
  if (!ticks.length) ticks = slots.slice(0, 1);
  const day = (slot) => `${Number(local[slot].slice(8, 10))} ${MONTHS[local[slot].slice(5, 7) - 1]}`;
  const daily = ticks.length > 1 && ticks.every((slot) => local[slot].endsWith("T00:00"));
  const ticktext = ticks.map((slot, index) => {
    if (daily) return day(slot);
    return local[slot].slice(11) + (index && day(slot) === day(ticks[index - 1]) ? "" : `<br>${day(slot)}`);
  });
  return { tickvals: ticks, ticktext };
}

/** Marks the insecure intervals, the gaps and the interval picked. Each kind is one path, however many there are. */
function timeShapes(view) {
  const { secure } = view.data;
  const bands = (state, from, to, fillcolor) => {
    const path = secure.map((one, slot) =>
      (one === state ? `M${slot - 0.5},${from}L${slot + 0.5},${from}L${slot + 0.5},${to}L${slot - 0.5},${to}Z` : "")).join("");
    return path ? [{ type: "path", yref: "paper", path, fillcolor, line: { width: 1, color: fillcolor } }] : [];
  };
  const picked = {
    type: "rect", yref: "paper", y0: 0, y1: 1, x0: view.slot - 0.5, x1: view.slot + 0.5,
    line: { width: 1, color: SOFT, dash: "dot" },
  };
  return [...bands(null, 0, 1, "#e3e7ec"), ...bands(false, 1, 1.025, BAD), ...(secure.length > 1 ? [picked] : [])];
}

async function drawOverTime(view, element, traces, yaxis, more = {}) {
  const { local, when } = view.data;
  const whole = [-0.5, local.length - 0.5];
  const range = view.range ?? whole;
  const x = when.map((text, slot) => text ?? `No results after ${when[slot - 1]}`);
  await draw(element, traces.map((trace) => ({ x, ...trace })), {
    xaxis: axis(`Start of interval (${literal(view.timezone)})`, {
      range: [...range], fixedrange: false, showgrid: false, zeroline: false, ticks: "outside", tickcolor: GREY, tickangle: 0,
      type: "category", categoryarray: x, unifiedhovertitle: { text: "%{x}" }, spikethickness: 1, spikecolor: GREY,
      ...timeTicks(local, range, element.clientWidth - 60),
    }),
    yaxis, shapes: timeShapes(view), showlegend: traces.length > 1, ...more,
  });
  if (element.overTime) return;
  element.overTime = true;
  element.on("plotly_click", (event) => view.pick(event.points[0].pointIndex));
  element.on("plotly_doubleclick", () => view.zoom(null));
  element.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change) view.zoom([change["xaxis.range[0]"], change["xaxis.range[1]"]]);
  });
}

function columns(name, colour, y, unit, { stack = name, format = ",.3~f" } = {}) {
  const shared = { name, y, hovertemplate: `%{y:${format}} ${unit}` };
  if (y.length <= MOST_BARS) {
    return { ...shared, type: "bar", marker: { color: colour }, width: Math.min(0.82, y.length / 8) };
  }
  return { ...shared, y: y.map((value) => value ?? 0), stackgroup: stack, fillcolor: colour, line: { shape: "hvh", width: 0 } };
}

const purchases = (view, layers) => PURCHASES.map(({ name, colour, sign }, layer) =>
  columns(name, colour, listed(layers[layer], sign), "MW", { stack: `side ${sign}` })).slice(view.data.transmission ? 0 : 2);

const steps = (name, y, colour, unit, more = {}) => ({
  name, y, mode: y.filter(Number.isFinite).length > 8 ? "lines" : "lines+markers", hovertemplate: `%{y:,.2f} ${unit}`,
  marker: { size: 6 }, line: { color: colour, width: y.length > MOST_BARS ? 1 : 2, shape: "hvh" }, ...more,
});

const TIME_CHARTS = {
  async bought(view, element) {
    const layers = await unpack(view.data.bought[view.network + 1], PURCHASES.length);
    const any = layers.some((layer) => layer.some((mw) => mw > 0));
    return drawOverTime(view, element, purchases(view, layers), axis("MW"), {
      annotations: any ? [] : message("Nothing was bought"),
    });
  },

  async prices(view, element) {
    const network = Math.max(0, view.network);
    const [low, middle, high] = (await unpack(view.data.prices[network], 3)).map((layer) => listed(layer));
    const unit = `${literal(view.data.currency)}/MWh`;
    const all = view.network < 0, long = middle.length > MOST_BARS;
    view.find(".prices-hint").textContent =
      `The cost of one more MW at the buses${all ? "" : ` of ${view.data.networks[network]}`}. They part with losses, and where a limit binds.`;
    const apart = (y) => y.some((price, slot) => Math.abs(price - middle[slot]) > 0.005);
    const named = (word) => (all && view.data.transmission ? `Transmission, ${word.toLowerCase()}` : word);
    const extreme = (name, y, color, dash, visible = true) =>
      steps(name, y, color, unit, { visible, line: { color, dash, width: long ? 0.8 : 1.4, shape: "hvh" } });
    const others = [extreme(named("Highest"), high, TSO), extreme(named("Lowest"), low, TSO, "dot")];
    if (all && view.data.feeder_prices) {
      const [least, most] = (await unpack(view.data.feeder_prices, 2)).map((layer) => listed(layer));
      const visible = long ? "legendonly" : true; // five lines over many days are a blur
      others.push(extreme("Feeders, highest", most, DSO, "solid", visible), extreme("Feeders, lowest", least, DSO, "dot", visible));
    }
    const median = steps(named("Median"), middle, INK, unit, { legendrank: 1 });
    return drawOverTime(view, element, [...others.filter(({ y }) => apart(y)), median], axis(unit, { nticks: 7 }), { showlegend: true });
  },

  async levels(view, element) {
    const [down, up] = (await unpack(view.data.levels[view.resource].mwh, 2)).map((layer) => listed(layer));
    const traces = [steps("Room to turn down", down, TSO, "MWh"), steps("Room to turn up", up, GREY, "MWh")];
    return drawOverTime(view, element, traces, axis("MWh", { rangemode: "tozero" }));
  },

  violations(view, element) {
    const [before, after] = view.data.violations;
    const most = Math.max(1, ...before, ...after);
    return drawOverTime(view, element, [
      columns("Before clearing", "#b9c4d0", before, ""), columns("Left after", BAD, after, ""),
    ], axis("Limits passed", { rangemode: "tozero", ...(most < 6 && { dtick: 1 }) }), { barmode: "overlay" });
  },

  seconds(view, element) {
    return drawOverTime(view, element, [columns("Time", "#7d8da0", view.data.seconds, "s")], axis("Seconds"));
  },

  gap(view, element) {
    const { gap, currency } = view.data;
    const closed = gap.every((value) => value === null || value < 0.005) && gap.some((value) => value !== null);
    return drawOverTime(view, element, [columns("Gap", "#7d8da0", gap, literal(currency), { format: ",.4~f" })],
      axis(literal(currency), closed ? { range: [0, 1] } : { rangemode: "tozero" }),
      { annotations: closed ? message("Every proven gap is closed") : [] });
  },
};

/** What each window planned for the interval picked, from the earliest to the binding one. */
async function drawPlan(view) {
  const { minutes_ahead: ahead, values } = view.data.plans;
  const layers = (await unpack(values, 5)).map((layer) => layer.subarray(view.slot * ahead.length).subarray(0, ahead.length));
  const held = ahead.map((_, index) => index).filter((index) => Number.isFinite(layers[4][index])).reverse();
  const series = layers.map((layer) => held.map((index) => layer[index]));
  const x = held.map((index) => ahead[index]).map((minutes) =>
    (minutes === 0 ? "binding" : minutes % 60 ? `${minutes} min` : `${minutes / 60} h`));
  view.find(".plan-hint").textContent = held.length > 1
    ? "Each earlier window made an indicative plan, over all networks. Only the last is binding."
    : "No earlier window held this interval, so the binding plan is the only one.";
  const xaxis = () => axis("How far ahead the window began", { type: "category", showgrid: false });
  const unit = `${literal(view.data.currency)}/MWh`;
  const any = series.slice(0, 4).flat().some((mw) => mw > 0);
  const middle = (Math.min(...series[4]) + Math.max(...series[4])) / 2;
  const reach = Math.max(1, 1.3 * (Math.max(...series[4]) - middle)); // or a change of a cent would fill the chart
  await draw(view.chart("plan"), purchases(view, series).map((trace) => ({ ...trace, x, showlegend: trace.y.some(Boolean) })), {
    xaxis: xaxis(), yaxis: axis("MW"), showlegend: true, annotations: any ? [] : message("Nothing was planned"),
  });
  await draw(view.chart("planPrice"), [{
    ...steps(view.data.transmission ? "Mean transmission price" : "Mean price in the feeders", series[4], INK, unit), x, mode: "lines+markers", line: { color: INK },
  }], { xaxis: xaxis(), yaxis: axis(unit, { range: [middle - reach, middle + reach] }), showlegend: true });
}
