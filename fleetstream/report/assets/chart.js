// One trip's speed over time, with its standstills marked.

const CHART = { width: 420, height: 112, left: 24, right: 418, top: 6, bottom: 95 };

// `onPoint` hears which fix is under the pointer, and undefined when it leaves.
function speedChart({ fixes, standstills }, { vehicle, start, end, topKmh }, clock, onPoint) {
  const { width, height, left, right, top, bottom } = CHART;
  const ceiling = Math.max(20, Math.ceil(shownUnits.of(topKmh) / 20) * 20) * shownUnits.inKm;
  const clamped = (time) => Math.max(start, Math.min(end, time));
  const x = (time) => Math.round(100 * (left + ((right - left) * (clamped(time) - start)) / (end - start || 1))) / 100;
  const y = (kmh) => +(bottom - ((bottom - top) * Math.min(kmh, ceiling)) / ceiling).toFixed(1);
  const rows = fixesDuring(fixes, vehicle, start, end);
  const stretches = each(periodsDuring(standstills, vehicle, start, end));

  const marks = (state, idling) => {
    const boxes = stretches.filter((i) => standstills.idling[i] === idling).map((i) =>
      `M${x(standstills.start_time[i])},${top}H${x(standstills.end_time[i])}V${bottom}H${x(standstills.start_time[i])}Z`);
    return boxes.length ? [svg("path", { class: state, d: boxes.join("") })] : [];
  };
  const lines = speedLines(fixes, rows, fixes.length < fixes.total ? stretches : [], standstills)
    .map((line) => visiblePoints(line, (time) => Math.floor(x(time))));
  // "h0" makes a line of one point show as a dot.
  const path = (line) => `M${line.map(({ time, kmh }) => `${x(time)},${y(kmh)}`).join("L")}h0`;
  const area = (line) => `${path(line)}V${bottom}H${x(line[0].time)}Z`;
  const label = (text, at, level, anchor) => svg("text", { x: at, y: level, "text-anchor": anchor }, text);
  const timeLabel = end - start < 300_000 ? clock.second : clock.minute;
  const pointer = svg("path", { class: "pointer" });

  const point = (fix) => {
    pointer.setAttribute("d", fix === undefined ? "" : `M${x(fixes.time[fix])},${top}V${bottom}`);
    onPoint(fix);
  };
  const pointermove = ({ clientX, currentTarget }) => {
    const box = currentTarget.getBoundingClientRect();
    const time = start + (((clientX - box.left) * width) / box.width - left) / (right - left) * (end - start);
    const after = firstAtLeast(fixes.time, time, rows[0], rows[1] - 1);
    const before = Math.max(rows[0], after - 1);
    point(time - fixes.time[before] < fixes.time[after] - time ? before : after);
  };

  return svg(
    "svg",
    {
      class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Speed over time",
      pointermove, pointerleave: () => point(undefined),
    },
    ...[0, ceiling / 2, ceiling].flatMap((kmh) => [
      svg("path", { class: "grid", d: `M${left},${y(kmh)}H${right}` }),
      label(whole(shownUnits.of(kmh)), left - 5, y(kmh) + 3, "end"),
    ]),
    ...marks("stationary", 0),
    ...marks("idling", 1),
    svg("path", { class: "under", d: lines.map(area).join("") }),
    svg("path", { class: "speed", d: lines.map(path).join("") }),
    label(timeLabel(start), left, height - 4, "start"),
    label(timeLabel((start + end) / 2), (left + right) / 2, height - 4, "middle"),
    label(timeLabel(end), right, height - 4, "end"),
    pointer,
  );
}

// One line for each span. Thinning may skip a whole standstill, so those given pull the line to zero.
function speedLines(fixes, rows, stretches, standstills) {
  const rests = stretches.flatMap((i) => [standstills.start_time[i], standstills.end_time[i] - 1]);
  const lines = [[]];
  let next = 0;
  for (const i of each(rows)) {
    for (let first = true; rests[next] < fixes.time[i]; next++, first = false) {
      // The vehicle moved between two standstills, but no fix is left to say how fast.
      if (!first && next % 2 === 0 && rests[next] > rests[next - 1] + 1) lines.push([]);
      lines.at(-1).push({ time: rests[next], kmh: 0 });
    }
    if (!fixes.joined[i]) lines.push([]);
    if (isKnown(fixes.speed_kmh[i])) lines.at(-1).push({ time: fixes.time[i], kmh: fixes.speed_kmh[i] });
  }
  return lines.filter((line) => line.length);
}

// Of the points that share a column of the chart, only the ends and the extremes can be seen.
function visiblePoints(line, columnOf) {
  const columns = [];
  for (const point of line) {
    const at = columnOf(point.time);
    if (columns.at(-1)?.at !== at) columns.push({ at, first: point, low: point, high: point });
    const column = columns.at(-1);
    column.last = point;
    if (point.kmh < column.low.kmh) column.low = point;
    if (point.kmh > column.high.kmh) column.high = point;
  }
  return columns.flatMap(({ first, low, high, last }) =>
    [...new Set([first, low, high, last])].sort((a, b) => a.time - b.time));
}
