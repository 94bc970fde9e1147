/** A pod's addresses, host name, hosts file and resolver settings, as the kubelet makes them. */
import { readFileSync } from "node:fs";
import type { DnsConfig } from "../../../cri/generated/runtime/v1/DnsConfig.ts";
import type { PodState } from "../../../cri/state.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Config } from "../../config/settings.ts";

type Dns = Required<DnsConfig>;
type DnsSettings = Pick<Config, "clusterDns" | "clusterDomain" | "resolvConf">;

/** What a resolver reads. */
const MAX_SERVERS = 3;
const MAX_SEARCHES = 32;
const MAX_SEARCH_LINE = 2048;
const MAX_DOMAIN = 253;

/** Where probes and hooks reach a pod. */
export function addressOf({ sandboxes: [sandbox] }: PodState, nodeAddresses: string[]): string {
  const addresses = sandbox?.hostNetwork ? nodeAddresses : sandbox?.addresses;
  return addresses?.[0] ?? "";
}

function namesOf({ metadata, spec }: Pod, clusterDomain: string): { short: string; full?: string } {
  const short = (spec.hostname || metadata.name).slice(0, 63).replace(/[-.]+$/, "");
  return {
    short,
    full: spec.subdomain ? `${short}.${spec.subdomain}.${metadata.namespace}.svc.${clusterDomain}` : undefined,
  };
}

export function hostnameOf(pod: Pod, clusterDomain: string): string {
  const { short, full } = namesOf(pod, clusterDomain);
  return (pod.spec.setHostnameAsFQDN && full) || short;
}

export function hostsFile(pod: Pod, addresses: string[], clusterDomain: string): string {
  const { short, full } = namesOf(pod, clusterDomain);
  const names = full ? `${full}\t${short}` : short;
  const own = [
    "127.0.0.1\tlocalhost",
    "::1\tlocalhost ip6-localhost ip6-loopback",
    "fe00::0\tip6-localnet",
    "fe00::0\tip6-mcastprefix",
    "fe00::1\tip6-allnodes",
    "fe00::2\tip6-allrouters",
    ...addresses.map((address) => `${address}\t${names}`),
  ];
  // Programs look for these comments, so they are part of the format.
  const base = pod.spec.hostNetwork
    ? `# Kubernetes-managed hosts file (host network).\n${readFileSync("/etc/hosts", "utf8")}`
    : `# Kubernetes-managed hosts file.\n${own.join("\n")}\n`;
  const aliases = (pod.spec.hostAliases ?? []).map(({ ip, hostnames = [] }) => `${[ip, ...hostnames].join("\t")}\n`);
  return aliases.length > 0 ? `${base}\n# Entries added by HostAliases.\n${aliases.join("")}` : base;
}

/** A later option replaces an earlier one of the same name. */
const mergeOptions = (options: string[]): string[] => [
  ...new Map(options.map((option) => [option.split(":")[0], option])).values(),
];

function parseResolvConf(text: string): Dns {
  const dns: Dns = { servers: [], searches: [], options: [] };
  for (const [keyword, ...values] of text.split("\n").map((line) => line.trim().split(/\s+/))) {
    if (keyword === "nameserver") dns.servers.push(...values.slice(0, 1));
    if (keyword === "search") dns.searches = values.filter((it) => it !== ".").map((it) => it.replace(/\.$/, ""));
    if (keyword === "options") dns.options.push(...values);
  }
  return dns;
}

export function wantsClusterDns({ spec }: Pod): boolean {
  const policy = spec.dnsPolicy ?? "ClusterFirst";
  return policy === "ClusterFirstWithHostNet" || (policy === "ClusterFirst" && !spec.hostNetwork);
}

function wantedDns(pod: Pod, { clusterDns, clusterDomain, resolvConf }: DnsSettings): Dns {
  const { metadata, spec } = pod;
  const policy = spec.dnsPolicy;
  const node = resolvConf && policy !== "None" ? parseResolvConf(readFileSync(resolvConf, "utf8")) : undefined;
  let base: Dns = node ?? { servers: ["127.0.0.1"], searches: ["."], options: [] };
  if (policy === "None") base = { servers: [], searches: [], options: [] };
  else if (wantsClusterDns(pod) && clusterDns.length > 0) {
    const own = clusterDomain
      ? [`${metadata.namespace}.svc.${clusterDomain}`, `svc.${clusterDomain}`, clusterDomain]
      : [];
    base = { servers: clusterDns, searches: [...own, ...(node?.searches ?? [])], options: ["ndots:5"] };
  }
  const { nameservers = [], searches = [], options = [] } = spec.dnsConfig ?? {};
  return {
    servers: [...new Set([...base.servers, ...nameservers])],
    searches: [...new Set([...base.searches, ...searches])],
    options: mergeOptions([
      ...base.options,
      ...options.map(({ name = "", value }) => (value ? `${name}:${value}` : name)),
    ]),
  };
}

function withinLimits({ servers, searches, options }: Dns): Dns {
  const kept = searches.slice(0, MAX_SEARCHES).filter((domain) => domain.length <= MAX_DOMAIN);
  while (kept.join(" ").length > MAX_SEARCH_LINE) kept.pop();
  return { servers: servers.slice(0, MAX_SERVERS), searches: kept, options };
}

export const dnsOf = (pod: Pod, settings: DnsSettings): Dns => withinLimits(wantedDns(pod, settings));

/** The kubelet's words for what the resolver's limits leave out. */
export function dnsOmissions(pod: Pod, settings: DnsSettings): string[] {
  const wanted = wantedDns(pod, settings);
  const { servers, searches } = withinLimits(wanted);
  const messages: string[] = [];
  if (servers.length < wanted.servers.length)
    messages.push(
      `Nameserver limits were exceeded, some nameservers have been omitted, the applied nameserver line is: ${servers.join(" ")}`,
    );
  if (searches.length < wanted.searches.length)
    messages.push(
      `Search Line limits were exceeded, some search paths have been omitted, the applied search line is: ${searches.join(" ")}`,
    );
  return messages;
}
