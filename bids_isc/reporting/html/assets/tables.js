// Sorting by a click on a column's heading, and filtering by the words typed above a table.

const byName = new Intl.Collator("en", { numeric: true }).compare;

// A cell's number or text, or null where it has no value.
function sortKey(cell) {
  const text = cell.textContent;
  if (text === "n/a" || text === "") return null;
  if (!cell.classList.contains("number")) return text;
  const value = parseFloat(text.replaceAll("−", "-").replaceAll(",", "").replace("inf", "Infinity"));
  return Number.isNaN(value) ? null : value;
}

// Clicks go round: the largest numbers or the first names first, then the reverse, then the original order.
function sortBy(table, heading, original) {
  const orders = heading.classList.contains("number") ? ["descending", "ascending"] : ["ascending", "descending"];
  const order = orders[orders.indexOf(heading.getAttribute("aria-sort")) + 1];
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  const keyed = original.map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  if (order) {
    heading.setAttribute("aria-sort", order);
    const sign = order === "ascending" ? 1 : -1;
    keyed.sort(([a], [b]) => {
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "number" ? a - b || 0 : byName(a, b));
    });
  }
  table.tBodies[0].append(...keyed.map(([, row]) => row));
}

for (const table of document.querySelectorAll("table")) {
  const original = [...table.tBodies[0].rows];
  for (const heading of original.length > 1 ? table.tHead.rows[0].cells : []) {
    const button = Object.assign(document.createElement("button"), { title: "Sort by this column" });
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sortBy(table, heading, original));
  }
}

for (const filter of document.querySelectorAll(".filter")) {
  const plain = (text) => text.toLowerCase().replaceAll("−", "-");
  const rows = [...filter.parentElement.querySelector("tbody").rows];
  const field = filter.querySelector("input");
  field.addEventListener("input", () => {
    const words = plain(field.value).split(/\s+/).filter(Boolean);
    for (const row of rows) {
      const text = plain([...row.cells].map((cell) => cell.textContent).join(" "));
      row.hidden = !words.every((word) => text.includes(word));
    }
    const shown = rows.filter((row) => !row.hidden).length;
    filter.querySelector("output").value = words.length ? `${shown} of ${rows.length} rows match.` : "";
  });
  filter.hidden = false;
}
