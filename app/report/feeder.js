// A feeder as a network: buses coloured by voltage, and branches by loading. Width and shape say the same as colour.

const VOLTAGES = ["#542788", "#a99bd0", "#f4f4f4", "#6fc2b6", "#01665e"];
const VOLTAGE_SLACK = 0.001, LOADING_SLACK = 0.005; // within these of a limit is within it, as in the AC check
const LOADINGS = [
  { name: "no rating", colour: "#d3d9e0", width: 1.5 },
  { name: "under 70%", colour: "#9aa7b5", width: 2, below: 0.7 },
  { name: "70–90%", colour: "#566474", width: 3.5, below: 0.9 },
  { name: "90–100%", colour: "#f0b429", width: 5, below: 1 + LOADING_SLACK },
  { name: "overloaded", colour: BAD, width: 7, below: Infinity },
];
const IDLE_MW = 0.0005; // such as a line that is open at one end
const known = Number.isFinite;
const notDrawn = (drawn) => `To stay small, this page draws the ${drawn} intervals of most stress. ` +
  "Write a report with --from and --to to see this one.";

function keyEntry(name, background, width) {
  const entry = document.createElement("span"), stroke = document.createElement("i");
  stroke.className = "stroke";
  Object.assign(stroke.style, { background, height: `${width}px` });
  entry.append(stroke, name);
  return entry;
}

function drawKey(view) {
  view.find(".voltages").style.background = `linear-gradient(to right, ${VOLTAGES.join(", ")})`;
  view.find(".loadings").append(...LOADINGS.map(({ name, colour, width }) => keyEntry(name, colour, width)));
}

async function statesAt(text, fields, size, position) {
  const layers = await unpack(text, fields.length);
  const at = (layer) => Array.from(layers[layer].subarray(position * size, (position + 1) * size));
  return Object.fromEntries(fields.map((field, layer) => [field, at(layer)]));
}

async function drawFeeder(view) {
  const { drawings } = view.data;
  if (!drawings) return;
  const feeder = drawings.feeders[view.feeder], position = drawings.slots.indexOf(view.slot);
  if (position < 0) {
    const text = notDrawn(drawings.slots.length);
    return Promise.all(["before", "after"].map((stage) => drawNothing(view, stage, text)));
  }
  if (!feeder) return Promise.all(["before", "after"].map((stage) => drawNothing(view, stage)));
  const buses = await statesAt(feeder.bus_states, drawings.bus_fields, feeder.buses.length, position);
  const branches = await statesAt(feeder.branch_states, drawings.branch_fields, feeder.branches.length, position);

  // Both stages share a scale, which runs between the limits.
  const seen = [...buses.v_before, ...buses.v_after].filter(known);
  const [lows, highs] = [buses.v_min, buses.v_max].map((limits) => limits.filter((limit) => known(limit) && limit > 0));
  const scale = [
    lows.length ? Math.min(...lows) : Math.min(0.95, ...seen),
    highs.length ? Math.max(...highs) : Math.max(1.05, ...seen),
  ];
  view.find(".v-low").textContent = scale[0].toFixed(2);
  view.find(".v-high").textContent = scale[1].toFixed(2);
  for (const stage of ["before", "after"]) await drawStage(view, stage, feeder, buses, branches, scale);
}

function drawNothing(view, stage, text = "The feeder has no AC power flow in this interval.") {
  view.find(`.${stage}-hint`).textContent = text;
  return draw(view.chart(stage), [], { xaxis: { visible: false }, yaxis: { visible: false }, annotations: message("Not drawn") });
}

function drawStage(view, stage, feeder, buses, branches, scale) {
  const volts = buses[`v_${stage}`], loading = branches[`loading_${stage}`], flow = branches[`p_${stage}`];
  if (!volts.some(known)) return drawNothing(view, stage, buses.cut_off.includes(1) ? "An outage has cut the feeder off." : undefined);
  const dead = feeder.buses.map((_, bus) => bus).filter((bus) => !known(volts[bus]));
  const element = view.chart(stage);
  const x = feeder.places.map(([column]) => column), y = feeder.places.map(([, lane]) => lane);
  const [top, bottom, right] = [Math.max(...y), Math.min(...y), Math.max(1, ...x)];
  const height = Math.min(760, Math.max(190, 58 * (top - bottom + 1)));
  element.style.height = `${height}px`;
  const spacing = Math.min((element.clientWidth - 20) / (right + 1), height / (top - bottom + 1));
  const size = Math.max(5, Math.min(17, spacing * 0.52));
  const beyond = volts.map((v, bus) =>
    v < buses.v_min[bus] - VOLTAGE_SLACK || v > buses.v_max[bus] + VOLTAGE_SLACK);
  const grade = loading.map((value) => (known(value) ? LOADINGS.findIndex(({ below }) => value <= below) : 0));
  const idle = flow.map((mw, branch) => Math.abs(mw) < IDLE_MW && grade[branch] <= 1);

  const lines = (pairs, line) => ({
    mode: "lines", hoverinfo: "skip", line,
    x: pairs.flatMap(([one, other]) => [x[one], x[other], null]),
    y: pairs.flatMap(([one, other]) => [y[one], y[other], null]),
  });
  const traces = [
    lines(feeder.switches, { color: GREY, width: 1.5, dash: "dot" }),
    lines(feeder.branches.filter((_, branch) => idle[branch]), { color: "#c3ccd6", width: 1, dash: "dash" }),
    ...LOADINGS.map(({ colour, width }, level) => lines(
      feeder.branches.filter((_, branch) => known(flow[branch]) && !idle[branch] && grade[branch] === level),
      { color: colour, width: width * Math.min(1, size / 11) },
    )),
    {
      mode: "markers", marker: { size: 8, opacity: 0 }, hoverinfo: "text",
      x: feeder.branches.map(([one, other], branch) => (known(flow[branch]) ? (x[one] + x[other]) / 2 : null)),
      y: feeder.branches.map(([one, other]) => (y[one] + y[other]) / 2),
      hovertext: feeder.branches.map((_, branch) => `<b>${literal(branchLabel(feeder, branch))}</b><br>${flow[branch].toFixed(3)} MW` +
        (known(loading[branch]) ? `, ${percent(loading[branch])} of its rating` : "")),
    },
    {
      name: "buses", x: x.map((column, bus) => (known(volts[bus]) ? column : null)), y,
      mode: spacing >= 4 + 5.5 * longestTag(feeder) ? "markers+text" : "markers", hoverinfo: "text",
      text: feeder.buses.map((_, bus) => literal(busTag(feeder, bus))), textposition: "bottom center", textfont: { size: spacing > 22 ? 10.5 : 9, shadow: "0 0 3px #fff, 0 0 3px #fff, 0 0 2px #fff" },
      hovertext: volts.map((v, bus) => busText(feeder, buses, bus, v, stage)),
      marker: {
        size, opacity: 1, color: listed(volts), cmin: scale[0], cmax: scale[1],
        colorscale: VOLTAGES.map((colour, index) => [index / (VOLTAGES.length - 1), colour]),
        symbol: beyond.map((out, bus) => (bus === feeder.head ? "square" : out ? "diamond" : "circle")),
        line: { color: beyond.map((out) => (out ? BAD : SOFT)), width: beyond.map((out) => (out ? 2 : 1)) },
      },
    },
    {
      name: "cut off", mode: "markers", x: dead.map((bus) => x[bus]), y: dead.map((bus) => y[bus]), hoverinfo: "text",
      hovertext: dead.map((bus) => `<b>Bus ${literal(busLabel(feeder, bus))}</b><br>Cut off by an outage` +
        (buses.shed_mw[bus] > 0 ? `<br>${buses.shed_mw[bus].toFixed(3)} MW not served` : "")),
      marker: { size, symbol: "circle-x-open", color: BAD, line: { width: 1.5 } },
    },
  ];

  const lowest = volts.indexOf(Math.min(...volts.filter(known))), highest = volts.indexOf(Math.max(...volts.filter(known)));
  const fullest = loading.indexOf(Math.max(...loading.filter(known)));
  view.find(`.${stage}-hint`).textContent =
    `${[...new Set([lowest, highest].map((bus) => volts[bus].toFixed(3)))].join(" to ")} pu` +
    (beyond.includes(true) ? `, with ${plural(beyond.filter(Boolean).length, "bus", "buses")} beyond the limits. ` : ". ") +
    (dead.length ? `${plural(dead.length, "bus is", "buses are")} cut off by an outage. ` : "") +
    (fullest < 0 ? "No branch has a rating." : `${branchLabel(feeder, fullest)} is fullest, at ${percent(loading[fullest])}.`);

  const hidden = (range) => ({ visible: false, fixedrange: true, range });
  const side = 0.5 + Math.max(0, 6 - right) / 8;
  return draw(element, traces, {
    xaxis: hidden([-side, right + side]), yaxis: hidden([bottom - 0.55, top + 0.6]),
    margin: { l: 4, r: 4, t: 8, b: 8 }, showlegend: false, hovermode: "closest",
    annotations: stage === "after" ? actionMarks(buses, x, y, size) : [],
  });
}

function actionMarks(buses, x, y, size) {
  return x.flatMap((column, bus) => {
    const arrow = (mw, colour) => (mw ? `<span style="color:${colour}">${mw > 0 ? "▲" : "▼"}</span>` : "");
    const text = arrow(buses.tso_mw[bus], TSO) + arrow(buses.dso_mw[bus], DSO) +
      (buses.shed_mw[bus] && buses.cut_off[bus] !== 1 ? "<b>✕</b>" : "");
    const font = { size: Math.max(11, size), color: BAD };
    return text ? [{ x: column, y: y[bus], yshift: size / 2 + 8, text, font, showarrow: false }] : [];
  });
}

function busText(feeder, buses, bus, volts, stage) {
  const lines = [`<b>Bus ${literal(busLabel(feeder, bus))}${bus === feeder.head ? " (head)" : ""}</b>`, `${volts.toFixed(4)} pu`];
  if (stage === "after") {
    for (const [buyer, mw] of [["TSO", buses.tso_mw[bus]], ["DSO", buses.dso_mw[bus]]]) {
      if (mw) lines.push(`${buyer} turns ${mw > 0 ? "up" : "down"} ${Math.abs(mw).toFixed(3)} MW`);
    }
    const shed = buses.shed_mw[bus];
    if (shed) lines.push(`${Math.abs(shed).toFixed(3)} MW ${shed > 0 ? "shed" : "spilled"}`);
  }
  return lines.join("<br>");
}

function branchName(feeder, branch) {
  const [one, other, circuit] = feeder.branches[branch];
  return `Branch ${feeder.buses[one]}-${feeder.buses[other]}${circuit > 1 ? ` circuit ${circuit}` : ""}`;
}

const busLabel = (grid, bus) => (grid.names[bus] ? `${grid.buses[bus]} (${grid.names[bus]})` : `${grid.buses[bus]}`);
/** What a drawing writes at a bus: its number, unless that is a long one that was made from an identifier. */
const busTag = (grid, bus) => (grid.buses[bus] >= 1e8 && grid.names[bus] ? clipped(grid.names[bus]) : `${grid.buses[bus]}`);
const longestTag = (grid) => grid.buses.reduce((longest, _, bus) => Math.max(longest, busTag(grid, bus).length), 0);
const clipped = (name) => (name.length > 24 ? `${name.slice(0, 23)}…` : name);

function branchLabel(grid, branch) {
  const ends = grid.branches[branch].slice(0, 2), names = ends.map((bus) => grid.names[bus] ?? grid.buses[bus]);
  return branchName(grid, branch) + (ends.some((bus) => grid.names[bus]) ? ` (${names.join(" – ")})` : "");
}

const percent = (fraction) => `${(100 * fraction).toFixed(1)}%`;
const plural = (number, one, many) => `${number} ${number === 1 ? one : many}`;
