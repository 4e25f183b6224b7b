// The connection to the controller: the latest values, whether they are live, and requests.

const SILENCE_MS = 2500;

export const link = { layout: null, values: {}, time: 0, live: false, problem: "" };

export async function request(method, route, body) {
  let response;
  try {
    response = await fetch(new URL(route, location.origin), {
      method,
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(15000),
    });
  } catch {
    throw new Error("no answer from the controller");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

export const write = (path, value) =>
  request("PUT", `/api/values/${encodeURIComponent(path)}`, { value });

export function mayWrite(access) {
  const roles = ["viewer", "operator", "engineer"];
  const needed = roles.indexOf(access);
  return link.live && needed > 0 && roles.indexOf(link.layout.user.role) >= needed;
}

// Calls rebuild() when the set of paths changes, and update() for each change of values or link.
export function connect(rebuild, update) {
  let source, heardAt, advancedAt, fetching = false;

  function lose(problem) {
    Object.assign(link, { values: {}, live: false, problem });
    update();
  }

  async function receive({ data }) {
    const event = JSON.parse(data);
    heardAt = performance.now();
    if (fetching) return;
    if (event.version !== link.layout?.version) {
      fetching = true;
      try {
        link.layout = await request("GET", "/api/layout");
        rebuild();
      } catch {
        return;
      } finally {
        fetching = false;
      }
    }
    if (event.time !== link.time) advancedAt = heardAt;
    link.time = event.time;
    const patience = SILENCE_MS + 2000 * (event.values["system.period"] ?? 0);
    if (!event.live || heardAt - advancedAt > patience) return lose("The scan is not running.");
    Object.assign(link, { values: event.values, live: true, problem: "" });
    update();
  }

  function open() {
    source?.close();
    heardAt = performance.now();
    source = new EventSource(new URL("/api/stream", location.origin));
    source.onmessage = receive;
    source.onerror = () => lose("The link to the controller is lost.");
  }

  function watch() {
    if (performance.now() - heardAt < SILENCE_MS) return;
    lose("The link to the controller is lost.");
    open();
  }

  open();
  setInterval(watch, 250);
  document.addEventListener("visibilitychange", watch); // timers sleep in a hidden tab
}
