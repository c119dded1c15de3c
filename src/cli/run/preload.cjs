// Node loads this before the command's own code. An SDK that makes its own agent ignores the proxy's variables, and one
// that names its own CAs ignores NODE_EXTRA_CA_CERTS. So connections are led through the proxy where they are opened.
// `settings` is defined above: the proxy's URL, patterns for its routes' hosts and ports, its CA, and `onlyRoutes`.
const net = require("net");
const tls = require("tls");
const { Duplex } = require("stream");

const proxy = new URL(settings.proxy);
const login = Buffer.from(`${proxy.username}:${proxy.password}`).toString("base64");
const routes = settings.hosts.map((host) => new RegExp(`^${host.replace(/[.[\]]/g, "\\$&").replace(/\*/g, ".+")}$`, "i"));
const direct = { net: net.connect, tls: tls.connect, agent: require("http").Agent.prototype.createConnection };

const tunnels = new WeakSet();

// The host and port to ask the proxy for, or nothing if the connection is to stay as it is.
function target({ host, port, path, socket }, patterns) {
  const name = `${net.isIPv6(host) ? `[${host}]` : host || "localhost"}:${port}`;
  return !socket && !path && port && name !== proxy.host && patterns.some((pattern) => pattern.test(name)) && name;
}

// A socket to the proxy that drops the reply to its CONNECT, and so reads like a socket to the target.
function tunnel(name) {
  const socket = direct.net(proxy.port, proxy.hostname);
  socket.write(`CONNECT ${name} HTTP/1.1\r\nHost: ${name}\r\nProxy-Authorization: Basic ${login}\r\n\r\n`);
  tunnels.add(socket);
  let head = "";
  socket.push = (chunk) => {
    head += chunk === null ? "\r\n\r\n" : chunk.toString("latin1");
    const end = head.indexOf("\r\n\r\n");
    if (end < 0) return true;
    delete socket.push;
    if (head.split(" ")[1] === "200") return socket.push(Buffer.from(head.slice(end + 4), "latin1"));
    socket.destroy(new Error(`Countersign opened no tunnel to ${name}: ${head.split("\r")[0]}`));
    return false;
  };
  return socket;
}

// Both `connect`s take (options, listener), or (port, host, options, listener) with any of the last three left out.
function read(given) {
  const options = { ...given.find((it) => it && typeof it === "object") };
  if (typeof given[0] !== "object") {
    Object.assign(options, Number(given[0]) ? { port: given[0] } : { path: given[0] });
    if (typeof given[1] === "string") options.host = given[1];
  }
  return [options, given.find((it) => typeof it === "function")];
}

net.connect = net.createConnection = (...given) => {
  const [options, listener] = read(given);
  const name = target(options, routes);
  return name ? tunnel(name).once("connect", listener || (() => {})) : direct.net(...given);
};

tls.connect = (...given) => {
  const [options, listener] = read(given);
  if (options.ca) options.ca = [].concat(options.ca, settings.ca);
  const name = target(options, settings.onlyRoutes ? [/./] : routes);
  const socket = name ? tunnel(name) : options.socket;
  if (!tunnels.has(socket)) return direct.tls(options, listener);

  // Given a real socket, TLS would read from the system, and so meet the reply to the CONNECT.
  const stream = new Duplex({
    read: () => socket.resume(),
    write: (chunk, _, done) => socket.write(chunk, done),
    final: (done) => socket.end(done),
    destroy: (error, done) => socket.destroy() && done(error),
  });
  socket.on("data", (chunk) => stream.push(chunk) || socket.pause());
  socket.on("end", () => stream.push(null)).on("error", (error) => stream.destroy(error));
  const secure = direct.tls({ ...options, socket: stream }, listener);
  // An idle connection must not keep the process alive.
  for (const method of ["ref", "unref"]) secure[method] = () => socket[method]() && secure;
  return secure;
};

require("http").Agent.prototype.createConnection = function (...given) {
  return target(read(given)[0], routes) ? net.connect(...given) : direct.agent.apply(this, given);
};
require("module").syncBuiltinESMExports();
