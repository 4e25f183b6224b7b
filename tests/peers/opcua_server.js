// A node-opcua server: "node opcua_server.js PORT FOLDER". It prints "ready", and ends with its
// standard input. The user "operator" has the password "sesame"; only that user may write Guarded.
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);

async function main() {
  const certificates = (name) =>
    new ua.OPCUACertificateManager({
      rootFolder: `${folder}/${name}`,
      automaticallyAcceptUnknownCertificate: true,
    });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverCertificateManager: certificates("server"),
    userCertificateManager: certificates("users"),
    securityPolicies: [ua.SecurityPolicy.None, ua.SecurityPolicy.Basic256Sha256],
    userManager: {
      isValidUser: (name, password) => name === "operator" && password === "sesame",
      getUserRoles: () => ua.makeRoles([ua.WellKnownRoles.AuthenticatedUser]),
    },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:rig");
  const tank = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Tank" });
  const add = (name, dataType, value, status = ua.StatusCodes.Good, options = {}) => {
    const node = namespace.addVariable({
      componentOf: tank,
      browseName: name,
      nodeId: `s=${name}`,
      dataType,
      minimumSamplingInterval: 0,
      ...options,
    });
    node.setValueFromSource({ dataType, value }, status);
  };
  const { Good, BadSensorFailure, UncertainLastUsableValue } = ua.StatusCodes;
  add("Level", "Double", 42.5, Good, { accessLevel: "CurrentRead" });
  add("Broken", "Double", 1, BadSensorFailure);
  add("Doubtful", "Double", 1, UncertainLastUsableValue);
  add("Label", "String", "tank");
  add("Switch", "Boolean", false);
  for (const type of ["Double", "Float", "Int16", "Byte", "UInt32"]) add(type, type, 0);
  add("Seconds", "Double", 0, Good, { dataType: "Duration" });
  const { Read, Write, Browse } = ua.PermissionType;
  add("Guarded", "Double", 0, Good, {
    rolePermissions: [
      { roleId: ua.WellKnownRoles.Anonymous, permissions: Browse | Read },
      { roleId: ua.WellKnownRoles.AuthenticatedUser, permissions: Browse | Read | Write },
    ],
  });
  await server.start();
  console.log("ready");
  process.stdin.on("end", () => process.exit(0)).resume();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
