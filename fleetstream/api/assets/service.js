// Calls to the API. The key comes from the link or from the user, and lasts as long as the tab.

class Service {
  constructor() {
    this.takeKeyFromLink();
    addEventListener("hashchange", () => this.takeKeyFromLink());
  }

  takeKeyFromLink() {
    const linked = new URLSearchParams(location.hash.slice(1));
    if (!linked.get("key")) return;
    sessionStorage.apiKey = linked.get("key");
    linked.delete("key");
    history.replaceState(null, "", location.pathname + (`${linked}` && `#${linked}`));
  }

  async key(refusal) {
    if (refusal || !sessionStorage.apiKey) {
      this.asking ??= askForKey(refusal ?? "").finally(() => (this.asking = undefined));
      sessionStorage.apiKey = await this.asking;
    }
    return sessionStorage.apiKey;
  }

  // Throws an error with the service's own words, and its `status`.
  async call(path, { query = {}, method = "GET", body } = {}) {
    for (let refusal; ; ) {
      const key = await this.key(refusal);
      const headers = { Authorization: `Bearer ${key}`, "Content-Type": "application/json" };
      const reply = await fetch(`api/${path}?${new URLSearchParams(query)}`, { method, headers, body: JSON.stringify(body) })
        .catch(() => Promise.reject(new Error("The service does not answer.")));
      const answer = await reply.json().catch(() => ({ message: `The service answered ${reply.status}.` }));
      if (reply.ok) return answer;
      if (reply.status !== 401) throw Object.assign(new Error(answer.message), { status: reply.status });
      // A slow call may bring the refusal of a key that has been replaced since.
      refusal = key === sessionStorage.apiKey ? answer.message : undefined;
    }
  }

  // A browser can send a websocket no header but its protocols.
  async socket() {
    const token = btoa(await this.key()).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
    return new WebSocket(new URL("ws", location.href).href.replace(/^http/, "ws"), ["fleetstream", `token.${token}`]);
  }

  async pages(path, query) {
    const all = [];
    for (let cursor = {}; cursor; ) {
      const page = await this.call(path, { query: { ...query, ...cursor, limit: 10_000 } });
      all.push(...page.items);
      cursor = page.next === null ? undefined : { cursor: page.next };
    }
    return all;
  }
}

function askForKey(refusal) {
  const dialog = byId("sign-in");
  byId("refusal").textContent = refusal;
  dialog.oncancel = (event) => event.preventDefault();
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.querySelector("input").value.trim())));
}
