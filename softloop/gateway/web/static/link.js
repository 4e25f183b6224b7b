// The connection to the controller: the latest values and alarms, whether they are live, and requests.

const SILENCE_MS = 2500;
const ROLES = ["viewer", "operator", "engineer"];

export const link = {
  layout: null,
  wiring: null,
  values: {}, // a bad one is null; none are known while the link is lost
  standing: {}, // where each output stands whose value is bad
  alarms: [], // kept while the link is lost
  time: 0,
  connected: false,
  live: false, // connected, and the scan runs
  problem: "",
};

export const pointOf = (path) => (Object.hasOwn(link.layout.points, path) ? link.layout.points[path] : undefined);
export const blockOf = (name) => (Object.hasOwn(link.layout.blocks, name) ? link.layout.blocks[name] : undefined);
export const ownerOf = (path) => path.split(".")[0];

export async function request(method, route, body, patience = 15000) {
  let response, answer;
  try {
    const options = { method, body: body && JSON.stringify(body), signal: AbortSignal.timeout(patience) };
    response = await fetch(new URL(route, location.origin), options);
    answer = await response.json();
  } catch {
    throw new Error(response ? `the controller answered with status ${response.status}` : "no answer from the controller");
  }
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// The body is { value }, or { text } for what a person typed.
export const write = (path, body) => request("PUT", `/api/values/${encodeURIComponent(path)}`, body);

export function hasRole(access) {
  const needed = ROLES.indexOf(access);
  return link.connected && needed > 0 && ROLES.indexOf(link.layout.user.role) >= needed;
}

export const mayWrite = (access) => link.live && hasRole(access);

// Calls rebuild() when the set of paths changes, and update() for each change of values or link.
export function connect(rebuild, update) {
  let source, heardAt, advancedAt, fetching = false;

  function lose(problem, connected = false) {
    Object.assign(link, { values: {}, standing: {}, live: false, connected, problem });
    update();
  }

  async function fetchLayout() {
    fetching = true;
    try {
      [link.layout, link.wiring] = await Promise.all([request("GET", "/api/layout"), request("GET", "/api/wiring")]);
      return true;
    } catch (error) {
      lose(`The page cannot be built: ${error.message}.`);
      return false;
    } finally {
      fetching = false;
    }
  }

  async function receive({ data }) {
    heardAt = performance.now();
    if (fetching) return;
    const event = JSON.parse(data);
    const isNew = event.version !== link.layout?.version;
    if (isNew && !(await fetchLayout())) return;
    if (event.time !== link.time) advancedAt = heardAt;
    Object.assign(link, { time: event.time, alarms: event.alarms, values: event.values, standing: event.standing });
    if (isNew) rebuild();
    const patience = SILENCE_MS + 2000 * (event.values["system.period"] ?? 0);
    if (!event.live || heardAt - advancedAt > patience) return lose("The scan is not running.", true);
    Object.assign(link, { live: true, connected: true, problem: "" });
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
