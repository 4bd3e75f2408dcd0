// Keeps the page up with the fleet.

const EVENT_TABLES = ["fence_events", "idling_events", "vehicle_events", "status_events"];
const NOT_OFFERED = 4501; // a close code
const ROLL_EVERY_MS = 60_000, FIRST_EVENTS = 1000, POLLED_EVENTS = 100;
const troubles = new Map();

function showStatus(what, trouble) {
  if (trouble) troubles.set(what, trouble);
  else troubles.delete(what);
  setText(byId("status"), [...troubles.values()][0] ?? "Live");
  byId("status").classList.toggle("trouble", troubles.size > 0);
}

// Text that is set again is read out again, and loses its selection.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const reported = (what, work) => work.then(() => showStatus(what), (error) => showStatus(what, error.message));

// For as long as the page is open, but not while it is hidden.
async function every(pauseMs, work) {
  for (;;) {
    await new Promise(requestAnimationFrame);
    await reported(work, work());
    await pause(pauseMs);
  }
}

const withTime = (row) => Object.assign(row, { time: Date.parse(row.time) });

// Every vehicle, offline ones too.
async function loadRoll(service, page) {
  const asked = performance.now(), present = new Set();
  for (let cursor = {}; cursor; ) {
    const { items, next, time } = await service.call("vehicles", { query: { ...cursor, limit: 10_000 } });
    for (const item of items) present.add(item.vehicle_id);
    page.onRoll(items.map(withTime), asked, Date.parse(time));
    cursor = next === null ? undefined : { cursor: next };
  }
  page.onWholeRoll(present, asked);
}

function loadEvents(service, page, limit) {
  const from = page.now() - 3_600_000;
  const query = { from: new Date(from).toISOString(), to: new Date(page.now() + 60_000).toISOString(), limit };
  const load = async (list) => {
    const { items } = await service.call(`fleet/${list}`, { query });
    page.onStoredEvents(list, items, items.length < limit ? from : Date.parse(items.at(-1).time));
  };
  return reported(loadEvents, Promise.all(["fence-events", "events"].map(load)));
}

// No fix tells of a vehicle that was erased or has changed hands, so the roll is read again now and then.
async function catchUp(socket, service, page) {
  await loadRoll(service, page);
  showStatus(followFleet);
  // The history is written every few seconds, so it may not yet have what came just before.
  loadEvents(service, page, FIRST_EVENTS).then(() => pause(6000)).then(() => loadEvents(service, page, FIRST_EVENTS));
  for (;;) {
    await pause(ROLL_EVERY_MS);
    await new Promise(requestAnimationFrame);
    if (socket.readyState !== WebSocket.OPEN) return;
    await loadRoll(service, page);
  }
}

// Until the socket closes. Gives the reason, whether the service has no live rows to give, and whether it had been giving them.
function listen(socket, service, page) {
  let awaited = 2; // answers to its requests
  return new Promise((resolve) => {
    const ask = (request) => socket.send(JSON.stringify({ action: "subscribe", wholeFleet: true, ...request }));
    socket.onopen = () => {
      ask({ dataClass: "ad", tables: EVENT_TABLES });
      ask({ dataClass: "ts", sampleRate: 1 });
    };
    socket.onclose = ({ code, reason }) => resolve({ reason, isUnserved: code === NOT_OFFERED, isBreak: awaited === 0 });
    socket.onmessage = ({ data }) => {
      const frame = JSON.parse(data);
      if (frame.errorMessage || frame.warning) resolve({ reason: frame.errorMessage, isUnserved: Boolean(frame.warning) });
      else if (frame.dataClass === "ad") page.onEvents(frame.data);
      else if (frame.dataClass === "ts") page.onFixes(frame.data.map(withTime));
      else if (frame.status === 201 && --awaited === 0) catchUp(socket, service, page).catch(({ message }) => resolve({ reason: message }));
    };
  }).finally(() => {
    socket.onmessage = null;
    socket.close();
  });
}

// It polls between attempts where nothing would be pushed: with no fan-out job, or behind some proxies.
async function followFleet(service, page) {
  showStatus(followFleet, "Connecting…");
  for (let events = FIRST_EVENTS; ; ) {
    let tookMs = 0;
    try {
      const { reason, isUnserved, isBreak } = await listen(await service.socket(), service, page);
      if (reason && !isUnserved) throw new Error(reason);
      if (isBreak) showStatus(followFleet, "Connecting…");
      // A socket that was refused does not say why. A call does, and asks for another token if need be.
      const began = performance.now();
      await loadRoll(service, page);
      await loadEvents(service, page, events);
      [events, tookMs] = [POLLED_EVENTS, performance.now() - began];
      showStatus(followFleet);
    } catch (error) {
      showStatus(followFleet, error.message);
    }
    await pause(Math.min(Math.max(1000, tookMs), 10_000) + 500 * Math.random());
    await new Promise(requestAnimationFrame);
  }
}
