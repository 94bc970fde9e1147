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
  const [first] = ports;
  if (ip === "None" || ip === "" || !first) return [];
  const url = ({ port, protocol = "TCP" }: typeof first): string =>
    `${protocol.toLowerCase()}://${isIPv6(ip) ? `[${ip}]` : ip}:${port}`;
  const variables: [string, string][] = [];
  const add = (name: string, value: string | number): void => {
    variables.push([`${asVariable(metadata.name)}_${name}`, String(value)]);
  };
  add("SERVICE_HOST", ip);
  add("SERVICE_PORT", first.port);
  add("PORT", url(first));
  for (const entry of ports) {
    const { name, port, protocol = "TCP" } = entry;
    const stem = `PORT_${port}_${protocol}`;
    if (name) add(`SERVICE_PORT_${asVariable(name)}`, port);
    add(stem, url(entry));
    add(`${stem}_PROTO`, protocol.toLowerCase());
    add(`${stem}_PORT`, port);
    add(`${stem}_ADDR`, ip);
  }
  return variables;
}

/** Follows the cluster's services. Returns what gives a pod's variables. */
export function serviceVariables(api: Api, onListed: () => void): (pod: Pod) => Map<string, string> {
  let services: Map<string, Service> | undefined;
  listAndWatch<Service>(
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
    const apiServer = services?.get("default/kubernetes");
    const linked = apiServer ? [apiServer, ...own] : own;
    return new Map(linked.flatMap(variablesOf));
  };
}
