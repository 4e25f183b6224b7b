// A node-opcua server laid out like a PLC: "node opcua_plc.js PORT FOLDER". It has arrays,
// structures and low operation limits, and prints "ready". Each line of standard input is an
// order, answered by a line of JSON:
//   show NAME        that node's value        writes   the nodes written since the last asking
//   state 0|1        whether it states its limits       ranges 0|1   whether it writes elements
//   hang_up          closes every connection
const readline = require("readline");
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);
const LIMITS = { maxNodesPerRead: 7, maxNodesPerWrite: 20, maxMonitoredItemsPerCall: 5 };

async function main() {
  const certificates = (name) => new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}` });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    securityPolicies: [ua.SecurityPolicy.None],
    serverCapabilities: { operationLimits: LIMITS },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:plc");
  const plc = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Plc" });
  const nodes = {};
  const add = (name, dataType, variant, options = {}) => {
    const settings = { componentOf: plc, browseName: name, nodeId: `s=${name}`, dataType };
    nodes[name] = namespace.addVariable({ ...settings, minimumSamplingInterval: 0, ...options });
    nodes[name].setValueFromSource(variant);
    return nodes[name];
  };
  const { Array: arrayType, Matrix } = ua.VariantArrayType;
  const addArray = (name, dataType, value, options) =>
    add(name, dataType, { dataType, arrayType, value }, { valueRank: 1, ...options });

  for (let n = 0; n < 45; n++) add(`Out${n}`, "Double", { dataType: "Double", value: -1 });
  addArray("Levels", "Double", [10, 11, 12, 13]);
  addArray("Counts", "Int16", [1, 2, 3], { nodeId: "i=7001" });
  addArray("Flags", "Boolean", [false, false, true]);
  addArray("Named", "Double", [1, 1]);
  add("Named[1]", "Double", { dataType: "Double", value: 77 });
  const grid = { dataType: "Float", arrayType: Matrix, dimensions: [2, 3], value: [0, 1, 2, 3, 4, 5] };
  add("Grid", "Float", grid, { valueRank: 2 });

  const mode = namespace.addEnumerationType({ browseName: "Mode", enumeration: ["Off", "On"] });
  const structure = (browseName, fields) => {
    const partialDefinition = fields.map(([name, type, more]) => {
      return { name, dataType: type.nodeId ?? ua.resolveNodeId(type), valueRank: -1, ...more };
    });
    const type = namespace.createDataType({
      browseName,
      isAbstract: false,
      subtypeOf: "Structure",
      partialDefinition,
    });
    const encoding = namespace.addObject({
      browseName: { name: "Default Binary", namespaceIndex: 0 },
      typeDefinition: "DataTypeEncodingType",
    });
    encoding.addReference({ referenceType: "HasEncoding", isForward: false, nodeId: type });
    return type;
  };
  const zone = structure("Zone", [["Name", "String"], ["Power", "Float"], ["On", "Boolean"]]);
  const oven = structure("Oven", [
    ["Label", "String"],
    ["Mode", mode],
    ["Soak", "Duration"],
    ["Limits", "Int16", { valueRank: 1 }],
    ["Top", zone],
    ["Speed", "Double"],
  ]);
  const spare = { isOptional: true };
  const recipe = structure("Recipe", [["A", "Double", spare], ["B", "Int32", spare], ["C", "Byte"]]);
  delete space.$$extraDataTypeManager; // it was made before these types were
  await ua.ensureDatatypeExtracted(space);
  const made = (type, value) => space.constructExtensionObject(type, value);
  const addStructure = (name, type, value) =>
    add(name, type, { dataType: "ExtensionObject", value: made(type, value) });
  const top = { name: "top", power: 2.5, on: true };
  const contents = { label: "Öfen", mode: 1, soak: 600, limits: [5, 6, 7], top, speed: 33 };
  addStructure("Oven", oven, contents);
  addStructure("Recipe", recipe, { b: 8, c: 9 });
  addStructure("Span", space.findDataType("Range"), { low: 0, high: 80 });
  addStructure("Open", zone, top).installExtensionObjectVariables();
  const zones = [0, 1, 2].map((n) => made(zone, { name: "z".repeat(n), power: n, on: false }));
  add("Zones", zone, { dataType: "ExtensionObject", arrayType, value: zones }, { valueRank: 1 });

  let writes = [];
  let writesRanges = true;
  server.on("request", (request) => {
    for (const { nodeId, indexRange } of request.nodesToWrite ?? []) {
      const name = space.findNode(nodeId).browseName.name;
      writes.push(indexRange.isEmpty() ? name : `${name}[${indexRange.toEncodeableString()}]`);
    }
  });
  for (const node of Object.values(nodes)) {
    const write = node.writeAttribute.bind(node);
    node.writeAttribute = (context, item, done) => {
      if (writesRanges || item.indexRange.isEmpty()) return write(context, item, done);
      const status = ua.StatusCodes.BadWriteNotSupported;
      return done ? done(null, status) : Promise.resolve(status);
    };
  }
  const plain = (value) =>
    Array.isArray(value) || ArrayBuffer.isView(value)
      ? Array.from(value, plain)
      : value?.schema
        ? Object.fromEntries(value.schema.fields.map(({ name }) => [name, plain(value[name])]))
        : value;
  const orders = {
    show: (name) => plain(nodes[name].readValue().value.value),
    writes: () => writes.splice(0),
    ranges: (on) => (writesRanges = on === "1"),
    state: (on) => {
      for (const [name, limit] of Object.entries(LIMITS)) {
        const id = `Server_ServerCapabilities_OperationLimits_M${name.slice(1)}`;
        const value = new ua.Variant({ dataType: "UInt32", value: on * limit });
        space.findNode(ua.VariableIds[id]).bindVariable({ get: () => value }, true);
      }
    },
    hang_up: () => server.endpoints.forEach((e) => e.getChannels().forEach((c) => c.close())),
  };
  await server.start();
  console.log("ready");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [order, argument] = line.split(" ");
    console.log(`= ${JSON.stringify(orders[order](argument) ?? null)}`);
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
