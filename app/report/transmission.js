// The transmission grid: buses in blues by price, and over them the limits that bind or are passed, in warm colours.
// Width, dashes, shape and labels say the same as colour.

const PRICES = ["#f7fbf0", "#bfe5cf", "#6cc0d0", "#2b83ba", "#0b2f73"];
const STROKES = {
  other: { name: "under 90%", color: "#b9c3ce", width: 1.2 },
  full: { name: "90% or more", color: SOFT, width: 2.4 },
  lost: { name: "that outage", color: INK, width: 3, dash: "3px,3px" },
  bindsAfter: { name: "binds after an outage", color: DSO, width: 6, dash: "9px,3px" },
  binds: { name: "binds", color: DSO, width: 6 },
  passedAfter: { name: "overloaded after an outage", color: BAD, width: 9, dash: "9px,3px" },
  passed: { name: "overloaded", color: BAD, width: 9 },
};
const LIMIT_KINDS = {
  overload: "rating", undervoltage: "lower voltage", overvoltage: "upper voltage", reactive: "reactive power",
  angle: "angle", collapse: "no AC power flow", shortage: "shortage", surplus: "surplus",
};
const MOST_ROWS = 200;
const money = (value) => figure(value, 2, 2);

class TransmissionMap {
  constructor(view) {
    const grid = view.data.transmission_drawing;
    Object.assign(this, { view, grid, element: view.chart("transmission"), window: null, sought: null });
    [this.x, this.y] = [0, 1].map((along) => grid.places.map((place) => place[along]));
    this.busNamed = new Map(grid.buses.map((number, bus) => [`bus ${number}`, bus]));
    this.branchNamed = new Map(grid.branches.map((_, branch) => [branchName(grid, branch).toLowerCase(), branch]));

    view.find(".colouring").onchange = () => this.look(this.window);
    view.find(".closer").onclick = () => this.zoomBy(0.5);
    view.find(".further").onclick = () => this.zoomBy(2);
    view.find(".whole").onclick = () => this.look(null);
    const seek = view.find(".seek");
    seek.oninput = () => seek.setCustomValidity("");
    seek.onchange = () => {
      const text = seek.value.trim().toLowerCase().replace(/^(bus|branch) /, "").replace("/", " circuit ").replace(/ circuit 1$/, "");
      const name = [`bus ${text}`, `branch ${text}`, `branch ${text.replace(/(\d+)-(\d+)/, "$2-$1")}`].find((one) => this.ends(one).length)
        ?? this.findByName(seek.value.trim().toLowerCase());
      if (name) return this.goTo({ element: name });
      this.sought = null;
      seek.setCustomValidity(text && "The grid has no such bus or branch. Write 12 or 12-15.");
      seek.reportValidity();
      return this.look(text ? this.window : null);
    };
  }

  /** The buses of an element that results name. */
  ends(name) {
    if (this.branchNamed.has(name)) return this.grid.branches[this.branchNamed.get(name)].slice(0, 2);
    return this.busNamed.has(name) ? [this.busNamed.get(name)] : [];
  }

  /** An element that results name, with the names of its buses. */
  label(name) {
    if (this.branchNamed.has(name)) return branchLabel(this.grid, this.branchNamed.get(name)).replace("B", "b");
    return this.busNamed.has(name) ? `bus ${busLabel(this.grid, this.busNamed.get(name))}` : name;
  }

  /** The same in few letters, for the drawing. */
  tag(name) {
    const tags = this.ends(name).map((bus) => busTag(this.grid, bus)), circuit = name.split(" circuit ")[1];
    if (tags.length < 2) return tags.length ? `bus ${tags[0]}` : name;
    return tags.join(tags.some(isNaN) ? " – " : "-") + (circuit ? `/${circuit}` : "");
  }

  /** The bus of that name, or the first whose name holds the text. */
  findByName(text) {
    const names = this.grid.names.map((name) => name?.toLowerCase() ?? "");
    const bus = names.includes(text) ? names.indexOf(text) : names.findIndex((name) => name.includes(text));
    return text && bus >= 0 ? `bus ${this.grid.buses[bus]}` : undefined;
  }

  middle(name) {
    const ends = this.ends(name), mean = (along) => (along[ends[0]] + along[ends.at(-1)]) / 2;
    return { x: mean(this.x), y: mean(this.y) };
  }

  /** `window` is the centre and the least width and height to show; null is the whole grid. */
  look(window) {
    this.window = window;
    inTurn(() => this.draw());
  }

  zoomBy(factor) {
    const { x, y, width, height } = this.window ?? this.whole();
    this.look(factor * width >= this.whole().width ? null : { x, y, width: factor * width, height: factor * height });
  }

  goTo(limit) {
    const buses = [...this.ends(limit.element), ...this.ends(limit.outage)];
    const [[left, right], [bottom, top]] = [this.x, this.y].map((along) => [Math.min, Math.max].map((end) => end(...buses.map((bus) => along[bus]))));
    const around = 13 / Math.sqrt(this.x.length);
    this.sought = limit;
    this.look(around > 1 ? null : { x: (left + right) / 2, y: (bottom + top) / 2, width: right - left + around, height: top - bottom + around / 2 });
  }

  whole() {
    const [width, height] = this.grid.frame, edge = 0.04 + 0.7 / Math.sqrt(this.x.length);
    return { x: width / 2, y: height / 2, width: width + edge, height: height + edge };
  }

  async read(position) {
    const { grid } = this, { slot } = this.view, intervals = grid.slots.length;
    const at = async ({ fields, scales, values }) => {
      const layers = await unpack(values, fields.length);
      return Object.fromEntries(fields.map((field, layer) => [field, Array.from({ length: layers[layer].length / intervals },
        (_, element) => layers[layer][element * intervals + position] / scales[layer])]));
    };
    const [slots, which, price, value, limit, margin] = await unpack(grid.limit_figures, grid.limit_fields.length), limits = [];
    for (let row = slots.indexOf(slot); slots[row] === slot; row++) {
      limits.push({ ...grid.limits[which[row]], price: price[row], value: value[row], limit: limit[row], margin: margin[row] });
    }
    const feeders = new Map();
    for (const [name, number] of grid.couplings[grid.coupling_at[slot]] ?? []) {
      const bus = this.busNamed.get(`bus ${number}`);
      if (bus !== undefined) feeders.set(bus, [...(feeders.get(bus) ?? []), name]);
    }
    return { buses: await at(grid.bus_states), branches: await at(grid.branch_states), limits, feeders };
  }

  async showInterval() {
    const { view, grid } = this, position = grid.slots.indexOf(view.slot);
    this.state = position < 0 ? null : await this.read(position);
    view.find(".transmission-hint").textContent = this.state ? this.summary() : notDrawn(grid.slots.length);
    const limits = this.state?.limits ?? [];
    view.find(".limits").hidden = !limits.length;
    view.find(".limits tbody").replaceChildren(...limits.slice(0, MOST_ROWS).map((limit) => this.limitRow(limit)));
    if (limits.length > MOST_ROWS) {
      Object.assign(view.find(".limits tbody").insertRow().insertCell(), {
        colSpan: 4, className: "quiet", textContent: `The first ${MOST_ROWS}. The binding_limits and violations views have them all.`,
      });
    }
    await this.draw();
  }

  summary() {
    const { buses, limits } = this.state, { data, slot } = this.view, said = [];
    const prices = buses.price.filter(known).sort((one, other) => one - other), unit = `${data.currency}/MWh`;
    const at = (price) => `${money(price)} at bus ${busLabel(this.grid, buses.price.indexOf(price))}`;
    if (prices.length) {
      said.push(prices[0] === prices.at(-1) ? `The price is ${money(prices[0])} ${unit} at every bus.`
        : `Prices run from ${at(prices[0])} to ${at(prices.at(-1))}, in ${unit}.`);
    }
    const placed = limits.filter(({ element }) => this.ends(element).length);
    const passed = placed.filter((limit) => limit.passed).length, binding = placed.length - passed;
    const ratings = placed.filter((limit) => !limit.passed && limit.kind === "overload").length;
    const angles = placed.filter((limit) => !limit.passed && limit.kind === "angle").length, others = binding - ratings - angles;
    if (!buses.v.some(known)) said.push("The AC power flow has no solution, so there are no voltages.");
    else if (!placed.length) said.push("No limit binds.");
    const kinds = [
      ratings && plural(ratings, "rating", "ratings"), angles && plural(angles, "angle limit", "angle limits"),
      others && `${plural(others, "limit", "limits")} of voltage or reactive power`,
    ];
    if (binding) said.push(`${kinds.filter(Boolean).join(" and ")} ${binding === 1 ? "binds" : "bind"}.`);
    if (passed) said.push(`${plural(passed, "limit is", "limits are")} passed.`);
    if (slot in this.grid.losses) said.push(`Losses are ${figure(this.grid.losses[slot], 1, this.grid.losses[slot] < 10 ? 3 : 1)} MW.`);
    return said.join(" ");
  }

  limitState({ passed, kind, value, limit, unit, price, margin }) {
    const places = unit === "pu" ? 4 : 2;
    if (!passed && known(margin)) return `binds with a margin of ${figure(margin, places, places)} ${unit}`;
    if (!passed) return known(price) ? "binds" : "at its rating";
    return kind === "collapse" ? "not secure" : `${figure(value, places, places)} ${unit}, against ${figure(limit, places, places)}`;
  }

  limitWorth({ price, unit }) {
    return known(price) ? `${money(price)} ${this.view.data.currency}/h for ${unit === "pu" ? "0.001 pu" : `1 ${unit}`}` : "";
  }

  limitRow(limit) {
    const row = document.createElement("tr"), placed = this.ends(limit.element).length > 0;
    const textContent = this.label(limit.element) + (limit.outage ? ` after the loss of ${this.label(limit.outage)}` : "");
    const name = Object.assign(document.createElement(placed ? "a" : "span"), { textContent });
    if (placed) Object.assign(name, { href: `#${this.element.closest(".card").id}`, onclick: () => this.goTo(limit) });
    row.insertCell().append(name);
    for (const [textContent, className] of [
      [LIMIT_KINDS[limit.kind] ?? limit.kind, "when"], [this.limitState(limit), limit.passed ? "bad" : ""], [this.limitWorth(limit) || "–", "n"],
    ]) Object.assign(row.insertCell(), { textContent, className });
    return row;
  }

  async draw() {
    const { element } = this, hidden = (range) => ({ visible: false, range });
    if (!this.state) return draw(element, [], { xaxis: hidden(), yaxis: hidden(), annotations: message("Not drawn") });
    const whole = this.whole(), tallest = Math.min(720, 220 + 42 * Math.sqrt(this.x.length));
    element.style.height = `${Math.round(Math.max(260, Math.min(tallest, element.clientWidth * whole.height / whole.width)))}px`;
    const pixels = [element.clientWidth, element.clientHeight], { x, y, width, height } = this.window ?? whole;
    const scale = Math.min(pixels[0] / width, pixels[1] / height), [across, up] = pixels.map((size) => size / scale / 2);
    const toPixels = (atX, atY) => [(atX - x + across) * scale, (y + up - atY) * scale];
    const spacing = 0.55 * scale * Math.sqrt(this.grid.frame[0] / this.x.length); // between near buses
    const size = Math.max(3, Math.min(22, spacing * 0.55, 5 + spacing * 0.22));
    const digits = longestTag(this.grid), numbered = spacing >= 10 + 7 * digits;

    this.view.find(".further").disabled = this.view.find(".whole").disabled = !this.window;
    await draw(element, [...this.branchTraces(size), ...this.busTraces(size, numbered, spacing > 32 + 8 * digits, toPixels, pixels), this.markTrace(size)], {
      xaxis: hidden([x - across, x + across]), yaxis: hidden([y - up, y + up]), dragmode: this.window ? "pan" : "zoom",
      margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, hovermode: "closest",
      annotations: placeLabels(this.labels(), this.inTheWay(numbered && 20 / scale), toPixels, pixels, size * 0.6),
    }, { doubleClick: false });
    if (!this.listening) this.listen();
  }

  listen() {
    const { element, view } = this;
    this.listening = true;
    element.on("plotly_doubleclick", () => this.look(null));
    element.on("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change || "yaxis.range[0]" in change)) return;
      const [[left, right], [bottom, top]] = [element.layout.xaxis.range, element.layout.yaxis.range];
      this.look({ x: (left + right) / 2, y: (bottom + top) / 2, width: right - left, height: top - bottom });
    });
  }

  /** The lines, faintest first, and an unseen point on each for its hover. */
  branchTraces(size) {
    const { grid, x, y } = this, { branches, limits } = this.state, order = Object.keys(STROKES);
    const stroke = branches.loading.map((loading, branch) => (branches.present[branch] ? (loading >= 0.9 ? "full" : "other") : null));
    const notes = stroke.map(() => []);
    const mark = (name, as, note) => {
      const branch = this.branchNamed.get(name);
      if (branch === undefined) return;
      if (order.indexOf(as) > order.indexOf(stroke[branch])) stroke[branch] = as;
      notes[branch].push(literal(note));
    };
    for (const limit of limits) {
      mark(limit.element, (limit.passed ? "passed" : "binds") + (limit.outage ? "After" : ""), this.limitNote(limit));
      mark(limit.outage, "lost", `Its loss ${limit.passed ? "overloads" : "fills"} ${this.label(limit.element)}`);
    }
    this.drawKey(new Set(stroke));

    const lines = (name, pairs, { color, width, dash }) => ({
      name, mode: "lines", hoverinfo: "skip", line: { color, dash, width: width * Math.min(1, 0.55 + size / 25) },
      x: pairs.flatMap(([one, other]) => [x[one], x[other], null]), y: pairs.flatMap(([one, other]) => [y[one], y[other], null]),
    });
    const along = (axis) => grid.branches.map(([one, other, circuit], branch) => {
      const share = 0.5 + 0.12 * (circuit % 2 ? -1 : 1) * Math.floor(circuit / 2); // parallel circuits share a line
      return stroke[branch] ? axis[one] + share * (axis[other] - axis[one]) : null;
    });
    // From afar a branch may be no longer than a bus is wide, and a glow shows where it is.
    const glow = stroke.map((as) => size < 10 && STROKES[as]?.width > 5 && STROKES[as].color), glowing = (values) => values.filter((_, branch) => glow[branch]);
    return [
      { mode: "markers", hoverinfo: "skip", x: glowing(along(x)), y: glowing(along(y)), marker: { size: 4 * size, color: glowing(glow), opacity: 0.3 } },
      lines("switches", grid.switches, { color: GREY, width: 1.5, dash: "dot" }),
      ...order.map((as) => lines(STROKES[as].name, grid.branches.filter((_, branch) => stroke[branch] === as), STROKES[as])),
      {
        name: "branches", mode: "markers", marker: { size: 6, opacity: 0 }, hoverinfo: "text", x: along(x), y: along(y),
        hovertext: grid.branches.map((_, branch) => {
          const [mw, loading] = [branches.p_mw[branch], branches.loading[branch]];
          const flow = known(mw) ? `${figure(mw, 1, 1)} MW${known(loading) ? `, ${percent(loading)} of its rating` : ""}` : "No power flow";
          return [`<b>${literal(branchLabel(grid, branch))}</b>`, flow, ...notes[branch].slice(0, 6)].join("<br>");
        }),
      },
    ];
  }

  limitNote(limit) {
    const what = limit.outage ? `After the loss of ${this.label(limit.outage)}` : `Limit on ${LIMIT_KINDS[limit.kind]}`;
    return `${what}: ${[this.limitState(limit), this.limitWorth(limit)].filter(Boolean).join(", ")}`;
  }

  drawKey(strokes) {
    this.view.find(".strokes").replaceChildren(...Object.entries(STROKES).reverse().filter(([as]) => strokes.has(as)).map(([, one]) =>
      keyEntry(one.name, one.dash ? `repeating-linear-gradient(to right, ${one.color} 0 4px, #fff 4px 7px)` : one.color, one.width)));
  }

  busTraces(size, numbered, valued, toPixels, [width, height]) {
    const { grid, view, x, y } = this, { buses, limits, feeders } = this.state;
    const byPrice = view.find(".colouring").value === "price", values = byPrice ? buses.price : buses.v;
    const colours = byPrice ? PRICES : VOLTAGES, deviation = Math.max(0.02, ...robustRange(values, 0).map((v) => Math.abs(v - 1)));
    const [low, high] = byPrice ? robustRange(values, 1) : [1 - deviation, 1 + deviation], places = byPrice ? 2 : 3;
    view.find(".scale-name").textContent = byPrice ? `Price, ${view.data.currency}/MWh` : "Voltage, pu";
    view.find(".scale").style.background = `linear-gradient(to right, ${colours.join(", ")})`;
    view.find(".scale-low").textContent = (values.some((value) => value < low - 1e-6) ? "≤ " : "") + figure(low, places, places);
    view.find(".scale-high").textContent = (values.some((value) => value > high + 1e-6) ? "≥ " : "") + figure(high, places, places);

    const own = x.map(() => []), tag = (bus) => literal(busTag(grid, bus));
    for (const limit of limits) own[this.busNamed.get(limit.element)]?.push(limit);
    const passed = own.map((some) => some.some((limit) => limit.passed));
    const ringed = own.map((some) => some.some(({ kind }) => kind !== "reactive")); // half of all generators are at one
    const live = x.map((_, bus) => known(buses.price[bus]) || known(buses.v[bus]));
    const seen = x.map((_, bus) => bus).filter((bus) => {
      const [across, down] = toPixels(x[bus], y[bus]);
      return numbered && across > 0 && across < width && down > 0 && down < height;
    });
    const hovertext = x.map((_, bus) => this.busText(bus, own[bus], live[bus]));
    view.find(".bus-key").replaceChildren(...[
      [feeders.size, "coupling", "with a feeder"], [ringed.some((one, bus) => one && !passed[bus]), "ring", "voltage binds"],
      [passed.includes(true), "diamond", "beyond a limit"],
    ].filter(([shown]) => shown).map(([, className, name]) => {
      const entry = document.createElement("span");
      entry.append(Object.assign(document.createElement("i"), { className }), name);
      return entry;
    }));
    return [{
      name: "numbers", mode: "markers+text", hoverinfo: "skip", // only those in view: text is slow
      marker: { size: seen.map((bus) => (feeders.has(bus) || passed[bus] ? size + 7 : size)), opacity: 0 },
      x: seen.map((bus) => x[bus]), y: seen.map((bus) => y[bus]), textposition: "bottom center",
      text: seen.map((bus) => (valued && known(values[bus]) ? `<b>${tag(bus)}</b> · ${figure(values[bus], places, places)}` : tag(bus))),
      textfont: { size: size > 15 ? 12 : 10, shadow: "0 0 3px #fff, 0 0 3px #fff, 0 0 2px #fff" },
    }, {
      name: "buses", x, y, mode: "markers", hoverinfo: "text", hovertext,
      marker: {
        opacity: 1, cmin: low, cmax: high, color: values.map((value) => (known(value) ? value : "#fff")),
        colorscale: colours.map((colour, index) => [index / (colours.length - 1), colour]),
        size: x.map((_, bus) => (feeders.has(bus) || passed[bus] ? size + 3 : size)),
        symbol: x.map((_, bus) => (!live[bus] ? "circle-x" : feeders.has(bus) ? "square" : passed[bus] ? "diamond" : "circle")),
        line: {
          color: x.map((_, bus) => (passed[bus] || !live[bus] ? BAD : ringed[bus] ? DSO : feeders.has(bus) ? INK : SOFT)),
          width: x.map((_, bus) => (passed[bus] || ringed[bus] || feeders.has(bus) ? Math.min(2.5, size / 4) : size / 16)),
        },
      },
    }];
  }

  markTrace(size) {
    const { buses } = this.state;
    const marks = this.x.map((_, bus) => (buses.turn_up_mw[bus] ? "▲" : "") + (buses.turn_down_mw[bus] ? "▼" : "") + (buses.shed_mw[bus] ? "✕" : ""));
    const marked = (values) => values.filter((_, bus) => marks[bus]);
    this.view.find(".mark-key").hidden = !marks.some(Boolean);
    return {
      name: "marks", mode: "markers+text", hoverinfo: "skip", marker: { size, opacity: 0 }, textposition: "top center",
      x: marked(this.x), y: marked(this.y), text: marked(marks),
      textfont: { size: Math.max(10, size), color: marked(marks).map((text) => (text.includes("✕") ? BAD : TSO)) },
    };
  }

  busText(bus, limits, live) {
    const { buses, feeders } = this.state, shed = buses.shed_mw[bus];
    const line = (value, places, text) => known(value) && text(figure(value, places, places));
    return [`<b>Bus ${literal(busLabel(this.grid, bus))}</b>`, ...[
      !live && "Cut off by an outage",
      line(buses.price[bus], 2, (price) => `${price} ${this.view.data.currency}/MWh`),
      line(buses.v[bus], 3, (volts) => `${volts} pu`),
      line(buses.generated_mw[bus], 1, (mw) => `Generators give ${mw} MW`),
      line(buses.turn_up_mw[bus], 3, (mw) => `TSO turns up ${mw} MW`),
      line(buses.turn_down_mw[bus], 3, (mw) => `TSO turns down ${mw} MW`),
      line(Math.abs(shed), 3, (mw) => `${mw} MW ${shed > 0 ? "shed" : "spilled"}`),
      ...(feeders.get(bus) ?? []).map((name) => `Feeder ${name}`),
      ...limits.map((limit) => this.limitNote(limit)),
    ].filter(Boolean).map(literal)].join("<br>");
  }

  /** What a label should not hide: a bus, the number `below` it, and above all a limit. */
  inTheWay(below) {
    const { x, y } = this, names = new Set(this.state.limits.flatMap(({ element, outage }) => [element, outage]));
    const along = ([one, other]) => [0, 0.25, 0.5, 0.75, 1].map((share) =>
      [x[one] + share * (x[other] - x[one]), y[one] + share * (y[other] - y[one]), 6]);
    return [
      ...x.flatMap((_, bus) => (below ? [[x[bus], y[bus], 3], [x[bus], y[bus] - below, 3]] : [[x[bus], y[bus], 1]])),
      ...[...names].filter((name) => this.branchNamed.has(name)).flatMap((name) => along(this.ends(name))),
      ...[...this.state.feeders.keys()].map((bus) => [x[bus], y[bus], 12]),
    ];
  }

  /** Gravest first, since only so many fit. A branch has one label, and another for the outages that it binds after. */
  labels() {
    const { limits, feeders } = this.state, short = (name) => this.tag(name);
    const named = new Map();
    for (const limit of limits.filter((one) => this.ends(one.element).length && (one.passed || one.kind === "overload"))) {
      const key = `${limit.element} ${Boolean(limit.outage)}`;
      named.set(key, [...(named.get(key) ?? []), limit]);
    }
    const ofLimits = [...named.values()].map(([{ element, outage, passed, kind, value, limit }, ...others]) => {
      const extent = passed && kind === "overload" && limit ? ` at ${Math.round(100 * value / limit)}%` : "";
      const lines = [short(element) + extent, outage && `if ${short(outage)}${others.length ? ` or ${others.length} more` : ""} is lost`];
      return { ...this.middle(element), lines: lines.filter(Boolean), colour: passed ? BAD : DSO, element };
    });
    const ofFeeders = [...feeders].map(([bus, names]) => ({
      x: this.x[bus], y: this.y[bus], colour: GREY, lines: [names.length > 1 ? `${names.length} feeders` : clipped(names[0])],
    }));
    const element = this.sought?.element, sought = ofLimits.filter((label) => label.element === element);
    if (element && !sought.length) sought.push({ ...this.middle(element), lines: [short(element)], colour: TSO });
    return [...sought, ...ofLimits.filter((label) => label.element !== element), ...ofFeeders];
  }
}
