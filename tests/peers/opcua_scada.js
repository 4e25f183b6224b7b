// Any number of node-opcua clients in one process: "node opcua_scada.js FOLDER". Each line of the
// input is a JSON list of an action and its arguments, and gets a line "answer {...}".
// Sessions, subscriptions and items go by the numbers that their actions return.
const readline = require("readline");
const ua = require("node-opcua");

const clientCertificateManager = new ua.OPCUACertificateManager({
  rootFolder: process.argv[2],
  automaticallyAcceptUnknownCertificate: true,
});
const things = [];
const keep = (thing) => things.push(thing) - 1;
const id = (name) => (/^(i|ns)=/.test(name) ? name : `ns=2;s=${name}`);
const { Both } = ua.TimestampsToReturn;

function plain(value) {
  if (value instanceof ua.Variant) return plain(value.value);
  if (value instanceof ua.StatusCode) return value.name;
  if (value instanceof ua.LocalizedText) return value.text;
  if (value instanceof ua.NodeId) return value.toString();
  if (value instanceof Date) return value.getTime();
  if (Buffer.isBuffer(value)) return value.toString("hex");
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return Array.from(value, plain);
  if (value instanceof ua.DataValue) {
    const { statusCode, sourceTimestamp } = value;
    const [status, code] = [statusCode.name.split("#")[0], statusCode.value];
    return { value: plain(value.value), status, code, time: plain(sourceTimestamp) };
  }
  if (value && typeof value === "object") {
    return Object.fromEntries(Object.entries(value).map(([key, part]) => [key, plain(part)]));
  }
  return value ?? null;
}

async function watch(subscription, target, parameters, mode, convert) {
  const item = ua.ClientMonitoredItem.create(things[subscription], target, parameters, Both, mode);
  item.seen = [];
  item.on("changed", (news) => item.seen.push(convert(news)));
  await new Promise((done, fail) => item.on("initialized", done).on("err", fail));
  return keep(item);
}

const actions = {
  async connect(url, userName, password, options) {
    const usual = { endpointMustExist: false, clientCertificateManager };
    const client = ua.OPCUAClient.create({ ...usual, ...options });
    await client.connect(url);
    const login = userName && { type: ua.UserTokenType.UserName, userName, password };
    const session = await client.createSession(login || undefined).catch(async (error) => {
      await client.disconnect();
      throw error;
    });
    return keep(Object.assign(session, { owner: client }));
  },
  connectOnce: (url) => actions.connect(url, null, null, { connectionStrategy: { maxRetry: 0 } }),
  async close(session) {
    await things[session].owner.closeSession(things[session], true);
    await things[session].owner.disconnect();
  },
  requestsSent: (session) => things[session].owner.transactionsPerformed,
  applicationNames: async (session) =>
    (await things[session].owner.getEndpoints()).map(({ server }) => server.applicationName),
  read: (session, name, attribute = "Value") =>
    things[session].read({ nodeId: id(name), attributeId: ua.AttributeIds[attribute] }),
  // Any service: the name of its request, and the fields. A node id is given as text.
  async request(session, service, fields) {
    if (fields.continuationPoints) {
      fields.continuationPoints = fields.continuationPoints.map((hex) => Buffer.from(hex, "hex"));
    }
    const request = new ua[`${service}Request`](fields);
    return new Promise((done, fail) =>
      things[session].performMessageTransaction(request, (error, response) =>
        error ? fail(error) : done(response),
      ),
    );
  },
  async subscribe(session, options) {
    const usual = { requestedPublishingInterval: 50, requestedMaxKeepAliveCount: 10 };
    const wanted = { ...usual, requestedLifetimeCount: 1200, publishingEnabled: true, ...options };
    return keep(await things[session].createSubscription2(wanted));
  },
  numberOf: (thing) => things[thing].monitoredItemId ?? things[thing].subscriptionId,
  handleOf: (item) => things[item].monitoringParameters.clientHandle,
  async monitor(subscription, name, { filter, mode = "Reporting", ...rest } = {}) {
    const parameters = { samplingInterval: 0, queueSize: 100, discardOldest: true, ...rest };
    if (filter) parameters.filter = new ua.DataChangeFilter({ trigger: 1, ...filter });
    const target = { nodeId: id(name), attributeId: ua.AttributeIds.Value };
    return watch(subscription, target, parameters, ua.MonitoringMode[mode], plain);
  },
  async monitorEvents(subscription, leastSeverity) {
    const names = ["EventId", "EventType", "SourceName", "Message", "Severity", "Retain"];
    names.push("ActiveState.Id", "AckedState.Id", "SuppressedOrShelved", "Comment", "ConditionId");
    const filter = ua.constructEventFilter(names, ua.ofType("AlarmConditionType"));
    if (leastSeverity) {
      const least = new ua.LiteralOperand({ value: { dataType: "UInt16", value: leastSeverity } });
      const filterOperands = [filter.selectClauses[names.indexOf("Severity")], least];
      const elements = [{ filterOperator: ua.FilterOperator.GreaterThanOrEqual, filterOperands }];
      filter.whereClause = new ua.ContentFilter({ elements });
    }
    const target = { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier };
    const named = (fields) => Object.fromEntries(names.map((name, n) => [name, fields[n]]));
    return watch(subscription, target, { filter, queueSize: 100 }, undefined, named);
  },
  seen: (item) => things[item].seen,
  revised: (item) => things[item].result,
  refresh: (session, subscription) =>
    ua.callConditionRefresh(things[session], things[subscription].subscriptionId),
  acknowledge: (session, event, comment) =>
    things[session].acknowledgeCondition(
      event.ConditionId,
      Buffer.from(event.EventId, "hex"),
      comment,
    ),
  // All pages of a raw read, or of an aggregate. Times are in ms.
  async history(session, name, start, end, { aggregate, ...rest } = {}) {
    const [startTime, endTime] = [start, end].map((ms) => (ms ? new Date(ms) : ua.getMinOPCUADate()));
    const historyReadDetails = aggregate
      ? new ua.ReadProcessedDetails({
          startTime,
          endTime,
          aggregateType: [`i=${ua.AggregateFunction[aggregate]}`],
          aggregateConfiguration: { useServerCapabilitiesDefaults: true },
          ...rest,
        })
      : new ua.ReadRawModifiedDetails({ startTime, endTime, isReadModified: false, ...rest });
    const values = [];
    for (let continuationPoint; ; ) {
      const nodesToRead = [{ nodeId: id(name), continuationPoint }];
      const fields = { historyReadDetails, nodesToRead, timestampsToReturn: Both };
      const [result] = (await actions.request(session, "HistoryRead", fields)).results;
      values.push(...(result.historyData?.dataValues ?? []));
      continuationPoint = result.continuationPoint;
      if (!continuationPoint?.length) return { status: result.statusCode, values };
    }
  },
};

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [action, ...details] = JSON.parse(line);
    let answer;
    try {
      answer = { result: plain(await actions[action](...details)) };
    } catch (error) {
      answer = { error: String(error.message ?? error) };
    }
    console.log(`\nanswer ${JSON.stringify(answer)}`);
  }
  process.exit(0);
}

main();
