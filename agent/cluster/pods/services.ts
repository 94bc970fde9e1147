import { isIPv6 } from "node:net";
import type { V1Service } from "@kubernetes/client-node";
import { fullName, type Named, type Pod } from "../../../lib/kubernetes/objects.ts";
import { pending } from "../../sources/objects.ts";
import type { Api } from "../api/api.ts";
import { listAndWatch } from "../api/watch.ts";

type Service = Named<V1Service>;

const asVariable = (name: string): string => name.toUpperCase().replaceAll("-", "_");

/** The variables in the style of Docker's links, by which a pod finds a service without DNS. */
function variablesOf({ metadata, spec }: Service): [string, string][] {
  const { clusterIP: ip = "None", ports = [] } = spec ?? {};
  const [prefix, [first]] = [asVariable(metadata.name), ports];
  if (ip === "None" || ip === "" || !first) return [];
  const url = ({ port, protocol = "TCP" }: typeof first): string =>
    `${protocol.toLowerCase()}://${isIPv6(ip) ? `[${ip}]` : ip}:${port}`;
  const pairs = [
    ["SERVICE_HOST", ip],
    ["SERVICE_PORT", first.port],
    ["PORT", url(first)],
    ...ports.flatMap((it) => {
      const { name, port, protocol = "TCP" } = it;
      const stem = `PORT_${port}_${protocol}`;
      return [
        ...(name ? [[`SERVICE_PORT_${asVariable(name)}`, port]] : []),
        [stem, url(it)],
        [`${stem}_PROTO`, protocol.toLowerCase()],
        [`${stem}_PORT`, port],
        [`${stem}_ADDR`, ip],
      ];
    }),
  ];
  return pairs.map(([name, value]) => [`${prefix}_${name}`, String(value)]);
}

/** Follows the cluster's services. Returns what gives a pod's variables. */
export function serviceVariables(api: Api, onListed: () => void): (pod: Pod) => Map<string, string> {
  let services: Map<string, Service> | undefined;
  void listAndWatch<Service>(
    api,
    "/api/v1/services",
    {},
    {
      onList(items) {
        services = new Map(items.map((it) => [fullName(it), it]));
        onListed();
      },
      onChange: (item, deleted) => (deleted ? services?.delete(fullName(item)) : services?.set(fullName(item), item)),
    },
    api.signal,
  );

  return ({ metadata, spec }) => {
    // A static pod may be the API server itself, so it does not wait.
    if (!services && metadata.resourceVersion) throw pending("the cluster's services to be read");
    const own =
      spec.enableServiceLinks === false
        ? []
        : [...(services?.values() ?? [])].filter((it) => it.metadata.namespace === metadata.namespace);
    return new Map([services?.get("default/kubernetes") ?? [], own].flat().flatMap(variablesOf));
  };
}
