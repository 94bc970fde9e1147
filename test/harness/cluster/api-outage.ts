import { apiProxy } from "./api-proxy.ts";

/** Puts a node behind a way to the API server that can be cut: `set("up" | "refusing" | "hanging")`. */
export async function switchable(cluster, node) {
  let state = "up";
  const open = new Set();
  const proxy = await apiProxy(cluster, ({ socket }) => {
    open.add(socket);
    if (state === "refusing") socket.destroy();
    return state !== "up";
  });
  const kubeconfig = cluster.kubeconfig(node.name, proxy);
  function set(next) {
    state = next;
    for (const socket of open) socket.destroy();
    open.clear();
  }
  return { kubeconfig, set, close: proxy.close };
}
