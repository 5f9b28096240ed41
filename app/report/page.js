// Ties the controls to the charts. Each label has a view, which is drawn when it is first shown.

const REPORT = JSON.parse(document.getElementById("data").textContent);
let drawing = Promise.resolve(), waiting = 0;

/** Drawings run in turn, so that a slow one never lands on top of a later one. */
function inTurn(job) {
  waiting++;
  document.body.ariaBusy = "true";
  drawing = drawing.then(job).catch(console.error).finally(() => {
    if (--waiting === 0) document.body.ariaBusy = "false";
  });
}

class View {
  constructor(element, data) {
    Object.assign(this, { element, data, timezone: REPORT.timezone });
    Object.assign(this, { slot: data.first_slot, feeder: data.first_feeder, network: -1, resource: 0, range: null });
    this.slots = data.when.flatMap((when, slot) => (when ? [slot] : []));

    const feeders = data.networks.slice(1);
    const intervals = this.slots.map((slot) =>
      [data.when[slot] + (data.provisional[slot] ? ", provisional" : "") + (data.secure[slot] ? "" : " ⚠"), slot]);
    this.offer(".interval", intervals, (slot) => this.pick(slot));
    this.offer(".feeder", feeders.map((name, index) => [name, index]), (index) => this.pick(this.slot, feeders[index]));
    const networks = data.networks.map((name, index) => [name, index]).slice(data.transmission ? 0 : 1);
    this.offer(".network", [["All", -1], ...networks], (network) => {
      this.network = network;
      inTurn(() => this.drawOverTime(["bought", "prices"]));
    });
    if (data.levels.length) {
      this.offer(".resource", data.levels.map(({ name }, index) => [name, index]), (resource) => {
        this.resource = resource;
        inTurn(() => this.drawOverTime(["levels"]));
      });
    }
    this.find(".earlier").onclick = () => this.pick(this.slots[this.slots.indexOf(this.slot) - 1]);
    this.find(".later").onclick = () => this.pick(this.slots[this.slots.indexOf(this.slot) + 1]);
    for (const link of element.querySelectorAll("a[data-slot]")) {
      link.onclick = () => this.pick(Number(link.dataset.slot), link.dataset.network);
    }
    if (data.drawings) drawKey(this);
    if (data.transmission_drawing) this.map = new TransmissionMap(this);
  }

  find(selector) { return this.element.querySelector(selector); }

  chart(name) { return this.find(`[data-chart="${name}"]`); }

  offer(selector, choices, chosen) {
    const select = this.find(selector);
    for (const [text, value] of choices) select.add(new Option(text, value));
    select.onchange = () => chosen(Number(select.value));
  }

  show() {
    inTurn(() => this.drawOverTime(["bought", "prices"]));
    inTurn(() => this.drawInterval());
    inTurn(() => this.drawOverTime(Object.keys(TIME_CHARTS).slice(2)));
  }

  pick(slot, network) {
    if (!this.data.when[slot]) return;
    this.slot = slot;
    if (this.data.networks.indexOf(network) > 0) this.feeder = this.data.networks.indexOf(network) - 1;
    inTurn(async () => {
      await this.drawInterval();
      for (const chart of this.element.querySelectorAll(".chart")) {
        if (chart.overTime) await Plotly.relayout(chart, { shapes: timeShapes(this) });
      }
    });
  }

  zoom(range) {
    this.range = range;
    inTurn(() => this.drawOverTime(Object.keys(TIME_CHARTS)));
  }

  async drawOverTime(names) {
    for (const name of names) {
      if (this.chart(name) && !this.element.hidden) await TIME_CHARTS[name](this, this.chart(name));
    }
  }

  async drawInterval() {
    if (this.element.hidden) return;
    const { when, secure, violations, provisional } = this.data, { slot } = this;
    const cutOff = this.data.cut_off[slot] ?? 0, shed = Number((this.data.shed_mw[slot] - cutOff).toFixed(4));
    const lost = [shed > 0 && `${shed} MW shed`, cutOff && `${cutOff} MW cut off by an outage`].filter(Boolean);
    this.find(".interval").value = slot;
    this.find(".feeder").value = this.feeder;
    this.find(".earlier").disabled = slot === this.slots[0];
    this.find(".later").disabled = slot === this.slots.at(-1);
    this.find(".state").textContent = `${when[slot]} is ${secure[slot] ? "secure" : "not secure"}: ` +
      `${plural(violations[0][slot], "violation", "violations")} before clearing, and ${violations[1][slot] || "none"} after` +
      (lost.length ? `, with ${lost.join(" and ")}.` : ".") +
      (provisional[slot] ? " It is provisional, and is cleared again at its gate closure." : "");
    this.find(".notes").textContent = this.data.notes[this.data.note_at[slot]];
    await listOrders(this);
    await this.map?.showInterval();
    await drawFeeder(this);
    await drawPlan(this);
  }
}

const elements = [...document.querySelectorAll(".view")], views = [];
const labelPicker = document.getElementById("label");

function showLabel() {
  const index = Number(labelPicker?.value ?? 0);
  elements.forEach((element, other) => { element.hidden = other !== index; });
  views[index] ??= new View(elements[index], REPORT.labels[index]);
  views[index].show();
}

labelPicker?.addEventListener("change", showLabel);
let width = innerWidth, resizing;
addEventListener("resize", () => { // ticks and marker sizes depend on the width
  clearTimeout(resizing);
  if (width !== innerWidth) resizing = setTimeout(() => { width = innerWidth; showLabel(); }, 200);
});
showLabel();
