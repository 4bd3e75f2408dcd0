// A list of any length, of which only the rows in view are in the document; and how its names are sorted.

const ROW_PX = 48, SPARE_ROWS = 3;

// Compared as plain text, these put van-2 before van-10. A collator is many times slower.
const sortKey = (name) => name.normalize("NFD").toLowerCase().replace(/\d+/g, (digits) => digits.padStart(20, "0"));
const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);

class Rows {
  items = [];
  drawn = new Map();
  made = 0;

  // An item has an `id`. `describe` gives its {tint, title, figure, detail}.
  constructor(box, search, { describe, onChoose }) {
    Object.assign(this, { box, describe, onChoose, sheet: html("div", { role: "presentation" }) });
    box.append(this.sheet);
    box.onscroll = () => this.draw();
    box.onkeydown = (event) => this.press(event);
    box.onfocus = () => this.activeAt() < 0 && box.matches(":focus-visible") && this.activate(0);
    new ResizeObserver(() => this.draw()).observe(box);
    search.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowDown") return;
      event.preventDefault();
      box.focus();
      this.activate(0);
    });
  }

  show(items, { fromTop = false } = {}) {
    this.items = items;
    this.sheet.style.height = `${items.length * ROW_PX}px`;
    if (fromTop) this.box.scrollTop = 0;
    this.draw();
  }

  mark(id) {
    this.chosen = id;
    this.active = id ?? this.active;
    if (id !== undefined) this.reveal(this.activeAt());
    this.draw();
  }

  range(spare = 0) {
    const { scrollTop, clientHeight } = this.box;
    return [Math.max(0, Math.floor(scrollTop / ROW_PX) - spare), Math.ceil((scrollTop + clientHeight) / ROW_PX) + spare];
  }

  inView() {
    return this.items.slice(...this.range());
  }

  // An item keeps its element while it is in view, so that a click on it is not lost.
  draw() {
    const [first, end] = this.range(SPARE_ROWS), items = this.items.slice(first, end);
    const ids = new Set(items.map(({ id }) => id));
    for (const [id, row] of this.drawn) if (!ids.has(id)) this.drawn.delete(id) && row.remove();
    items.forEach((item, at) => {
      const row = this.drawn.get(item.id) ?? this.newRow(item.id), { tint, title, figure, detail } = this.describe(item);
      [title, figure, detail].forEach((text, part) => setText(row.children[part], text));
      row.style.cssText = `top: ${(first + at) * ROW_PX}px; --tint: var(--${tint})`;
      row.className = `row dot ${tint}${item.id === this.active ? " active" : ""}`;
      fill(row, { "aria-selected": item.id === this.chosen, "aria-posinset": first + at + 1, "aria-setsize": this.items.length });
      if (this.sheet.children[at] !== row) this.sheet.insertBefore(row, this.sheet.children[at] ?? null);
    });
    this.box.setAttribute("aria-activedescendant", this.drawn.get(this.active)?.id ?? "");
  }

  newRow(id) {
    const click = () => this.onChoose((this.active = id));
    const row = html("div", { role: "option", id: `${this.box.id}-${this.made++}`, click }, html("bdi"), html("span"), html("small"));
    this.drawn.set(id, row);
    return row;
  }

  activeAt() {
    return this.items.findIndex(({ id }) => id === this.active);
  }

  activate(at) {
    const within = Math.max(0, Math.min(this.items.length - 1, at));
    this.active = this.items[within]?.id;
    this.reveal(within);
    this.draw();
  }

  reveal(at) {
    const { box } = this;
    if (at >= 0) box.scrollTop = Math.min(Math.max(box.scrollTop, (at + 1) * ROW_PX - box.clientHeight), at * ROW_PX);
  }

  press(event) {
    const at = this.activeAt(), page = Math.floor(this.box.clientHeight / ROW_PX);
    const to = { ArrowDown: at + 1, ArrowUp: at - 1, PageDown: at + page, PageUp: at - page, Home: 0, End: Infinity }[event.key];
    if (to !== undefined) this.activate(to);
    else if (["Enter", " "].includes(event.key) && at >= 0) this.onChoose(this.active);
    else return;
    event.preventDefault();
  }
}
