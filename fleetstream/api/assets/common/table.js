// A column has a `title` and a `cell(row)`. It may have `isText`, a `name` to sort by, and a `meter`: a colour.

function sheet(columns, rows, { sort = "", onSort, isCurrent = () => false } = {}) {
  const head = ({ name, title, isText }) => {
    const way = { [name]: "ascending", [`-${name}`]: "descending" }[sort];
    const isDown = way ? way === "ascending" : !isText;
    const button = () => html("button", { "data-key": `sort ${name}`, click: () => onSort(isDown ? `-${name}` : name) }, title);
    return html("th", { scope: "col", class: isText ? "text" : undefined, "aria-sort": way }, onSort && name ? button() : title);
  };
  const greatest = columns.map(({ name, meter }) => meter && Math.max(1, ...rows.map((row) => row[name])));
  const cell = (row, { name, isText, meter, cell }, nth) => {
    const content = cell(row);
    const style = meter && `--tint: var(--${meter}); --share: ${row[name] / greatest[nth]}`;
    const title = isText ? (content.textContent ?? content) : undefined; // in case it is cut short
    return html("td", { class: meter ? "meter" : isText ? "text" : undefined, style, title }, content);
  };
  const line = (row) => html("tr", { "aria-current": isCurrent(row) || undefined }, ...columns.map((column, nth) => cell(row, column, nth)));
  return html("table", {}, html("thead", {}, html("tr", {}, ...columns.map(head))), html("tbody", {}, ...rows.map(line)));
}

// `page` counts from 0.
function fillPager(element, page, size, count, go) {
  const button = (label, to) =>
    html("button", { "data-key": label, disabled: to < 0 || to * size >= count ? "" : undefined, click: () => go(to) }, label);
  const range = `${whole(page * size + 1)} to ${whole(Math.min(count, (page + 1) * size))} of ${whole(count)}`;
  element.hidden = count <= size;
  refill(element, range, button("Previous", page - 1), button("Next", page + 1));
}

const pageIn = (text) => (/^[1-9]\d{0,6}$/.test(text) ? text - 1 : 0);
