// The orders of the interval that is picked. Users' words are only ever set as text.

const UNSENT_BECAUSE = {
  label: "Only live results send orders.",
  provisional: "A provisional interval sends no order.",
  late: "This version was cleared after the interval had begun, and so sent no order.",
};
const formats = {}; // making one is slow, and a large grid has thousands of figures
const figure = (value, least, most) =>
  (formats[[least, most]] ??= new Intl.NumberFormat("en-GB", { minimumFractionDigits: least, maximumFractionDigits: most }))
    .format(value).replace("-", "−");

async function listOrders(view) {
  const { orders } = view.data, { slot } = view;
  const layers = await unpack(orders.values, orders.fields.length);
  const lines = [];
  for (let at = orders.first_line[slot]; at < orders.first_line[slot + 1]; at++) {
    lines.push(Object.fromEntries(orders.fields.map((field, layer) =>
      [field, layer < orders.word_fields ? orders.words[layers[layer][at]] : layers[layer][at]])));
  }
  view.find(".orders tbody").replaceChildren(...lines.map(orderRow));
  view.find(".orders").hidden = !lines.length;

  let hint = "Nothing was bought.";
  if (orders.left_out.includes(slot)) {
    hint = "To stay small, this page lists the orders of the latest intervals. Write a report with --from and --to to see these.";
  } else if (lines.length) {
    const total = lines.reduce((sum, line) => sum + (line.void ? 0 : line.mw), 0);
    hint = `${figure(total, 3, 4)} MW in all. The price is what the provider is paid, in ${view.data.currency}/MWh. `;
    if (lines.some((line) => !line.order)) {
      hint += UNSENT_BECAUSE[orders.unsent_because[slot]] ?? "Orders go to the providers that have a folder.";
    }
  }
  view.find(".orders-hint").textContent = hint;
}

function orderRow(line) {
  const row = document.createElement("tr");
  for (const [text, className] of [
    [line.provider, "name"], [line.bid, "name"], [line.place, "name"], [line.direction, "when"], [line.buyer, ""],
    [figure(line.mw, 3, line.mw < 0.1 ? 6 : 3), line.void ? "n struck" : "n strong"], [figure(line.price, 2, 2), "n"],
    [line.state, line.troubled ? "name bad" : "name"], [line.order || "–", "when quiet"],
  ]) {
    Object.assign(row.insertCell(), { textContent: text, className });
  }
  return row;
}
