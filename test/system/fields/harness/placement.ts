// Where the value of a case goes, in a pod or in the agent's configuration.

/** The name of a case's own volume or mount, and its place in the container. */
export const nameOf = (key) => key.toLowerCase().replaceAll(".", "-");

function assign(object, [first, ...rest], value) {
  if (rest.length === 0) {
    object[first] = value;
    return;
  }
  object[first] ??= {};
  assign(object[first], rest, value);
}

export function place({ spec, config, subject }, key, value, beside) {
  const [model, ...path] = key.split(".");
  const main = spec.initContainers?.find(({ name }) => name === subject) ?? spec.containers[0];
  const name = nameOf(key);
  const places = {
    KubeletConfiguration: () => assign(config, path, value),
    PodSpec: () => assign(spec, path, value),
    PodSecurityContext: () => assign(spec, ["securityContext", ...path], value),
    Container: () => assign(main, path, value),
    SecurityContext: () => assign(main, ["securityContext", ...path], value),
    VolumeMount: () => main.volumeMounts.push({ name: "shared", mountPath: `/${name}`, ...beside, [path[0]]: value }),
    Volume: () => {
      const volume = path[0] === "name" ? { ...beside } : { name, [path[0]]: { ...beside } };
      assign(volume, path, value);
      spec.volumes.push(volume);
      main.volumeMounts.push({ name: volume.name, mountPath: `/${name}` });
    },
  };
  places[model]();
}
