// A report's subtotals as bars. Each is a link that narrows the report to it.

const MOST_FENCES = 10;
const LABEL_PX = 74;

function chartByDay(subtotals, { name, title, format, meter }, { from, to }, widthPx) {
  const days = [];
  for (let day = from; day <= to; day = daysAfter(day, 1)) days.push(day);
  if (days.length < 2) return [];
  const values = new Map(subtotals.map((row) => [row.date, row[name]]));
  const greatest = Math.max(...values.values());
  const labelEvery = Math.ceil((days.length * LABEL_PX) / widthPx);
  const bar = (day, nth) => {
    const value = values.get(day) ?? 0;
    const label = `${weekday(midnight(day))}: ${format(value)}`;
    const href = view.link({ period: "", from: day, to: day, page: "" });
    const isLabelled = nth % labelEvery === labelEvery >> 1 && days.length - nth > labelEvery / 3;
    return html(
      "a",
      { href, title: label, "aria-label": label, tabindex: -1, style: `--share: ${value / (greatest || 1)}` },
      labelEvery === 1 && value ? html("b", {}, format(value)) : "",
      html("i"),
      isLabelled ? html("time", {}, (labelEvery === 1 ? weekday : clock.day)(midnight(day))) : "",
    );
  };
  return [
    html("h2", {}, `${title} by day`, html("span", {}, labelEvery > 1 ? `at most ${format(greatest)}` : "")),
    html("div", { class: "by-day", style: `--tint: var(--${meter}); --count: ${days.length}` }, ...days.map(bar)),
  ];
}

function chartByFence(subtotals, { name, title, format, meter }, { fence }) {
  const bar = (row) => {
    const isChosen = row.fence_id === fence;
    const href = view.link({ fence: isChosen ? "" : row.fence_id, page: "" });
    const style = `--share: ${row[name] / (subtotals[0][name] || 1)}`;
    return html(
      "a",
      { href, style, "aria-current": isChosen || undefined, "data-key": row.fence_id },
      html("bdi", {}, row.fence), html("i"), html("span", {}, format(row[name])),
    );
  };
  const shown = subtotals.filter((row, nth) => nth < MOST_FENCES || row.fence_id === fence);
  const more = shown.length < subtotals.length ? `the first ${shown.length} of ${whole(subtotals.length)}` : "";
  return [
    html("h2", {}, `${title}, by fence`, html("span", {}, more)),
    html("div", { class: "by-fence", style: `--tint: var(--${meter})` }, ...shown.map(bar)),
  ];
}
