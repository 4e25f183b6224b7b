// A node-opcua client: "node opcua_client.js URL FOLDER STEPS". STEPS is a JSON list of
// ["read", NODE], ["write", NODE, TYPE, VALUE], ["browse", NODE] and ["watch", NODE, COUNT].
// The last line that it prints is the JSON list of their results.
const ua = require("node-opcua");

const [url, folder, steps] = process.argv.slice(2);
const attributeId = ua.AttributeIds.Value;

const actions = {
  async read(session, nodeId) {
    const { value, statusCode, sourceTimestamp } = await session.read({ nodeId, attributeId });
    const type = ua.DataType[value.dataType];
    return { value: value.value, type, status: statusCode.name, stamped: !!sourceTimestamp };
  },
  async write(session, nodeId, dataType, value) {
    const variant = { dataType, value: value === "NaN" ? NaN : value };
    return (await session.write({ nodeId, attributeId, value: { value: variant } })).name;
  },
  async browse(session, nodeId) {
    return (await session.browse(nodeId)).references.map((child) => child.browseName.name);
  },
  async watch(session, nodeId, count) {
    const subscription = await session.createSubscription2({
      requestedPublishingInterval: 50,
      publishingEnabled: true,
    });
    const item = ua.ClientMonitoredItem.create(
      subscription,
      { nodeId, attributeId },
      { samplingInterval: 50, queueSize: 1 },
    );
    const seen = [];
    await new Promise((done) =>
      item.on("changed", ({ value }) => seen.push(value.value) === count && done()),
    );
    await subscription.terminate();
    return seen.slice(0, count);
  },
};

async function main() {
  const client = ua.OPCUAClient.create({
    endpointMustExist: false,
    connectionStrategy: { maxRetry: 0 },
    clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder: folder }),
  });
  const results = [];
  await client.withSessionAsync(url, async (session) => {
    for (const [action, ...details] of JSON.parse(steps)) {
      results.push(await actions[action](session, ...details));
    }
  });
  console.log(JSON.stringify(results));
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
