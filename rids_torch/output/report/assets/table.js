// A table that can be searched, sorted, cut down and downloaded. Only one page of it is in the document.

const PRINTED_ROWS = 300; // of a table that is printed `whole`; its last line says how many there are

function formatCell(value) {
  if (value === null || value === undefined) return "";
  return typeof value !== "number" ? String(value) : Number.isInteger(value) ? thousands(value) : rounded(value);
}

/** Format a value for a TSV file, as the run's own tables are: no spreadsheet takes text for a formula. */
function tsvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^'*([\t\r\n]|\s*[=+\-@＝＋－＠])/.test(value) ? `'${value}` : value;
  return /["\t\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function download(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/**
 * Build a table in the element `id`, and return a function that gives it its rows and the title of its file.
 *
 * A column has a `key` and a `label`. Its `value(row)` is sorted and saved, and `show(row)` gives the text or element
 * that is seen. `filters` maps the label of each checkbox to its test of a row. `find(text)` gives such a test for a
 * search, which otherwise looks at all the text. `detail(row)` gives what a row's "Why?" opens. `tools` are menus that
 * qualify the search.
 */
function dataTable(id, { columns, size = 12, whole = false, filters = {}, find, ifNone, detail, onFilter, tools = [] }) {
  columns = columns.filter(Boolean).map((column) => ({ value: (row) => row[column.key], ...column }));
  const view = { rows: [], shown: [], title: id, first: 0, column: null, direction: 1 };
  const box = element("input", { type: "search", placeholder: "Search", ariaLabel: "Search the table", autocomplete: "off" });
  const checks = Object.keys(filters).map(() => element("input", { type: "checkbox", autocomplete: "off" }));
  const [save, previous, next] = ["Download", "Previous", "Next"].map((text) => element("button", { className: text.toLowerCase() }, text));
  const headers = columns.map(({ label }) => element("th", {}, element("button", {}, label)));
  const [body, status] = [element("tbody"), element("span", { className: "note", ariaLive: "polite" })];
  const labels = Object.keys(filters).map((text, index) => element("label", {}, checks[index], ` ${text}`));
  const head = element("thead", {}, element("tr", {}, ...headers, ...(detail ? [element("th", { className: "ask" }, "Evidence")] : [])));
  byId(id).append(
    element("div", { className: "bar tools" }, box, ...tools, ...labels, save),
    element("div", { className: "scroll" }, element("table", {}, head, body)),
    element("div", { className: "bar pages" }, status, previous, next),
  );

  function detailButton(line, row) {
    const button = element("button", { className: "ask", ariaExpanded: "false" }, "Why?");
    button.onclick = () => {
      const open = button.ariaExpanded === "true";
      button.ariaExpanded = String(!open);
      if (open) line.nextElementSibling.remove();
      else line.after(element("tr", {}, element("td", { colSpan: line.cells.length }, detail(row))));
    };
    return button;
  }

  /** Name the search and the filters, whose controls are not printed. */
  function describeSelection(total) {
    const searched = box.value.trim() && [`“${box.value.trim()}”`, ...tools.map((menu) => menu.selectedOptions[0].text)].join(" ");
    const named = [searched, ...Object.keys(filters).filter((_, index) => checks[index].checked)].filter(Boolean);
    return named.length ? `${total ? "." : ""} Selected from ${thousands(view.rows.length)} rows by: ${named.join("; ")}.` : "";
  }

  function list(first, count = size) {
    const [total, last] = [view.shown.length, Math.min(first + count, view.shown.length)];
    body.replaceChildren();
    for (const row of view.shown.slice(first, last)) {
      const line = body.insertRow();
      columns.forEach(({ key, value, show, kind }, index) => {
        const cell = element("td", { className: kind ?? headers[index].className }, show ? show(row) : formatCell(value(row)));
        cell.dataset.key = key;
        line.append(cell);
      });
      if (detail) line.insertCell().append(detailButton(line, row));
    }
    const rows = `${thousands(first + 1)}–${thousands(last)} of ${thousands(total)}`;
    status.textContent = `${total ? rows : ifNone?.(box.value) ?? "Nothing matches."}${describeSelection(total)}`;
    [previous.disabled, next.disabled] = [first === 0, last === total];
    previous.hidden = next.hidden = total <= size;
  }

  function findAnywhere(text) {
    const cells = view.rows.map((row) => columns.map(({ value }) => value(row)).filter((cell) => typeof cell === "string").map((cell) => cell.toLowerCase()));
    const texts = [...new Set(cells.flat())];
    const matches = search(texts, text);
    const wanted = new Set(texts.filter((_, index) => matches[index]));
    return (_, index) => cells[index].some((cell) => wanted.has(cell));
  }

  function compare(a, b) {
    const [first, second] = [view.column.value(a) ?? null, view.column.value(b) ?? null];
    if (first === null || second === null) return (first === null) - (second === null); // blanks go last either way
    return view.direction * (typeof first === "string" ? compareNames(first, second) : first - second);
  }

  function refresh() {
    const tests = Object.values(filters).filter((_, index) => checks[index].checked);
    if (box.value.trim()) tests.push((find ?? findAnywhere)(box.value));
    view.shown = view.rows.filter((row, index) => tests.every((test) => test(row, index)));
    if (view.column) view.shown.sort(compare);
    headers.forEach((header, index) => (header.ariaSort = columns[index] !== view.column ? "none" : view.direction > 0 ? "ascending" : "descending"));
    list((view.first = 0));
    return onFilter?.(box.value.trim() ? view.shown : []);
  }

  columns.forEach((column, index) => {
    Object.assign(headers[index].dataset, { key: column.key, label: column.label });
    headers[index].onclick = () => {
      view.direction = column === view.column ? -view.direction : column.descending ? -1 : 1;
      view.column = column;
      refresh();
    };
  });
  for (const control of [box, ...checks, ...tools]) control[control === box ? "oninput" : "onchange"] = refresh;
  previous.onclick = () => list((view.first -= size));
  next.onclick = () => list((view.first += size));
  save.onclick = () => {
    const lines = [columns.map(({ key }) => key), ...view.shown.map((row) => columns.map(({ value }) => value(row)))];
    download(`${fileName(view.title)}.tsv`, lines.map((cells) => `${cells.map(tsvCell).join("\t")}\n`).join(""));
  };
  keep(`${id}.search`, () => box.value, (text) => {
    box.value = text;
    refresh();
  });
  tools.forEach((menu, index) => keepMenu(menu, `${id}.menu${index}`));
  Object.keys(filters).forEach((label, index) => keepCheckbox(checks[index], `${id}.${label}`));
  keep(`${id}.sort`, () => (view.column ? `${view.direction < 0 ? "-" : ""}${view.column.key}` : ""), (text) => {
    view.column = columns.find(({ key }) => key === text.replace(/^-/, "")) ?? null;
    view.direction = text.startsWith("-") ? -1 : 1;
    refresh();
  });
  keep(`${id}.from`, () => String(view.first + 1), (text) => {
    const first = size * Math.floor((Number(text) - 1) / size);
    list((view.first = first >= 0 && first < view.shown.length ? first : 0));
  });
  if (whole) {
    addEventListener("beforeprint", () => list(0, PRINTED_ROWS));
    addEventListener("afterprint", () => list(view.first));
  }
  return (rows, title) => {
    Object.assign(view, { rows, title });
    columns.forEach(({ value }, index) => headers[index].classList.toggle("number", rows.some((row) => typeof value(row) === "number")));
    return refresh();
  };
}

/** Describe the columns that a table has, from their labels by key. */
const plainColumns = (table, labels) => Object.entries(labels).filter(([key]) => key in table).map(([key, label]) => ({ key, label }));
