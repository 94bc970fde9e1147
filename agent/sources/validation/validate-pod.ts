import type * as k8s from "@kubernetes/client-node";
import { millis } from "../../../lib/kubernetes/quantity.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import type { Rules } from "./rules.ts";
import { validateVolume } from "./validate-volumes.ts";

const MAX_ID = 2 ** 31 - 1;

function validateMounts(container: k8s.V1Container, volumes: Set<string>, rules: Rules): void {
  const paths = new Set<string>();
  const validateUse = (name: string, field: string, path: string, use: Rules): void => {
    if (!volumes.has(name))
      use.at("name").fail(`"${name}" names no volume of the pod.${didYouMean(name, volumes)}`, "VolumeNotDefined");
    use.at(field).check(path, "is required");
    use.at(field).unique(path, paths);
  };
  rules.each("volumeDevices", container.volumeDevices, (device, use) =>
    validateUse(device.name, "devicePath", device.devicePath, use),
  );
  rules.each("volumeMounts", container.volumeMounts, (mount, use) => {
    validateUse(mount.name, "mountPath", mount.mountPath, use);
    use.at("subPath").path(mount.subPath, "relative");
    use.at("subPathExpr").path(mount.subPathExpr, "relative");
    use.at("subPathExpr").check(!(mount.subPath && mount.subPathExpr), "cannot stand beside subPath");
    use.at("mountPropagation").oneOf(mount.mountPropagation, ["None", "HostToContainer", "Bidirectional"]);
    const mayPropagate = mount.mountPropagation !== "Bidirectional" || container.securityContext?.privileged;
    use.at("mountPropagation").check(mayPropagate, "can be Bidirectional only in a privileged container");
    use.at("recursiveReadOnly").oneOf(mount.recursiveReadOnly, ["Disabled", "IfPossible", "Enabled"]);
    use
      .at("recursiveReadOnly")
      .check(mount.readOnly || (mount.recursiveReadOnly ?? "Disabled") === "Disabled", "needs readOnly: true");
  });
}

function validateSecurity(context: k8s.V1SecurityContext | k8s.V1PodSecurityContext | undefined, rules: Rules): void {
  rules.at("runAsUser").range(context?.runAsUser, 0, MAX_ID);
  rules.at("runAsGroup").range(context?.runAsGroup, 0, MAX_ID);
  for (const field of ["seccompProfile", "appArmorProfile"] as const) {
    const { type, localhostProfile } = context?.[field] ?? {};
    rules.at(field, "type").oneOf(type, ["RuntimeDefault", "Unconfined", "Localhost"]);
    rules
      .at(field, "localhostProfile")
      .check((type === "Localhost") === !!localhostProfile, "goes with type: Localhost, and only with it");
  }
  rules.at("seccompProfile", "localhostProfile").path(context?.seccompProfile?.localhostProfile, "relative");
}

function validateHandlers(container: k8s.V1Container, rules: Rules): void {
  const actions = (handler: object, allowed: string[], at: Rules): void =>
    at.check(allowed.filter((action) => action in handler).length === 1, `needs exactly one of ${allowed.join(", ")}`);
  for (const field of ["startupProbe", "livenessProbe", "readinessProbe"] as const) {
    const probe = container[field];
    if (probe) actions(probe, ["exec", "httpGet", "tcpSocket", "grpc"], rules.at(field));
    for (const [key, value] of Object.entries(probe ?? {}))
      if (typeof value === "number") rules.at(field, key).range(value, 0, MAX_ID);
  }
  for (const field of ["postStart", "preStop"] as const) {
    const hook = container.lifecycle?.[field];
    if (hook) actions(hook, ["exec", "httpGet", "sleep"], rules.at("lifecycle", field));
  }
}

function validateContainer(container: k8s.V1Container, volumes: Set<string>, rules: Rules): void {
  const { image, resources, securityContext } = container;
  rules.at("name").name(container.name, "label");
  rules.at("image").check(image, "is required");
  rules.at("image").check(!/\{\{|\s/.test(image ?? ""), "is not the name of an image");
  rules.at("imagePullPolicy").oneOf(container.imagePullPolicy, ["Always", "IfNotPresent", "Never"]);
  rules.at("terminationMessagePolicy").oneOf(container.terminationMessagePolicy, ["File", "FallbackToLogsOnError"]);
  rules.each("env", container.env, ({ name, value, valueFrom }, env) => {
    env.at("name").check(/^[ -<>-~]+$/.test(name), 'must be printable ASCII without "="');
    if (valueFrom)
      env
        .at("valueFrom")
        .check(!value && Object.keys(valueFrom).length === 1, "needs exactly one source, and no value beside it");
  });
  rules.each("ports", container.ports, (port, at) => {
    at.at("containerPort").range(port.containerPort, 1, 65535);
    at.at("hostPort").range(port.hostPort, 0, 65535);
    at.at("protocol").oneOf(port.protocol, ["TCP", "UDP", "SCTP"]);
  });
  for (const [resource, limit] of Object.entries(resources?.limits ?? {})) {
    const request = resources?.requests?.[resource] ?? limit;
    rules
      .at("resources", "requests", resource)
      .check(millis(request) <= millis(limit), `must not exceed the limit of ${limit}`);
  }
  validateSecurity(securityContext, rules.at("securityContext"));
  const contradictory = securityContext?.privileged && securityContext.allowPrivilegeEscalation === false;
  rules
    .at("securityContext", "allowPrivilegeEscalation")
    .check(!contradictory, "cannot be false in a privileged container");
  rules.at("securityContext", "procMount").oneOf(securityContext?.procMount, ["Default", "Unmasked"]);
  validateHandlers(container, rules);
  validateMounts(container, volumes, rules);
}

/** The API server's rules for a pod, as far as the node depends on them. `given` are volumes that a controller adds. */
export function validatePodSpec(spec: k8s.V1PodSpec, rules: Rules, given: string[] = []): void {
  const volumes = new Set<string>();
  rules.each("volumes", spec.volumes, (volume, at) => {
    at.at("name").unique(volume.name, volumes);
    validateVolume(volume, at);
  });
  for (const name of given) volumes.add(name);

  const names = new Set<string>();
  rules.at("containers").check(spec.containers.length > 0, "needs at least one container");
  for (const field of ["initContainers", "containers", "ephemeralContainers"] as const) {
    rules.each<k8s.V1Container>(field, spec[field], (container, at) => {
      at.at("name").unique(container.name, names);
      at.at("restartPolicy").oneOf(container.restartPolicy, ["Always", "OnFailure", "Never"]);
      validateContainer(container, volumes, at);
    });
  }

  rules.at("restartPolicy").oneOf(spec.restartPolicy, ["Always", "OnFailure", "Never"]);
  rules.at("dnsPolicy").oneOf(spec.dnsPolicy, ["ClusterFirst", "ClusterFirstWithHostNet", "Default", "None"]);
  rules.at("terminationGracePeriodSeconds").range(spec.terminationGracePeriodSeconds, 0, MAX_ID);
  rules.at("activeDeadlineSeconds").range(spec.activeDeadlineSeconds, 1, MAX_ID);
  for (const field of ["hostname", "subdomain"] as const) if (spec[field]) rules.at(field).name(spec[field], "label");
  rules.each("hostAliases", spec.hostAliases, ({ ip, hostnames = [] }, alias) => {
    alias.check(![ip, ...hostnames].some((word) => /\s/.test(word)), "must not contain white space");
  });
  const security = rules.at("securityContext");
  validateSecurity(spec.securityContext, security);
  security.at("fsGroup").range(spec.securityContext?.fsGroup, 0, MAX_ID);
  security.at("fsGroupChangePolicy").oneOf(spec.securityContext?.fsGroupChangePolicy, ["Always", "OnRootMismatch"]);
  security.at("supplementalGroupsPolicy").oneOf(spec.securityContext?.supplementalGroupsPolicy, ["Merge", "Strict"]);
  security.each("supplementalGroups", spec.securityContext?.supplementalGroups, (gid, at) => at.range(gid, 0, MAX_ID));
}
