import { Daemon, sh, until } from "../util.ts";

/** Mount, network and host name namespaces for another node, on the cluster's bridge. */
export async function secondMachine(number) {
  const setUp = "mount --make-rshared /; mount -t tmpfs tmpfs /run; ip link set lo up; echo up; exec sleep infinity";
  const holder = new Daemon("unshare", ["--mount", "--net", "--uts", "sh", "-ec", setUp]);
  await until(() => holder.log.includes("up"));
  const { pid } = holder.child;
  const address = `10.99.0.${number}`;
  sh(`ip link add n${number} type veth peer name eth0 netns ${pid}; ip link set n${number} master nodes up`);
  sh(`nsenter --target=${pid} --net sh -ec "ip address add ${address}/24 dev eth0; ip link set eth0 up"`);
  return { pid, address, prefix: ["nsenter", `--target=${pid}`, "--mount", "--net", "--uts"] };
}
