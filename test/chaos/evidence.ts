/** What the agent, containerd and the machine say after a failure. With `name`, the agent's log is that pod's. */
export async function evidence(node, runtime, name) {
  const lastLines = (log, pattern) =>
    log
      .split("\n")
      .filter((line) => pattern.test(line))
      .slice(-25)
      .join("\n");
  const { pods = [], problems } = await node.status().catch(() => ({}));
  const containers = await runtime.containers(name).catch(() => []);
  const sections = {
    problems: JSON.stringify(problems),
    pods: pods.map(({ pod, state, waitingFor = "" }) => `${pod} ${state} ${waitingFor}`).join("\n"),
    sandboxes: (await runtime.sandboxes(name))
      .map(({ id, metadata, state }) => `${id} ${metadata.name} ${state}`)
      .join("\n"),
    containers: containers
      .map(({ id, state, exitCode, message }) => `${id} ${state} ${exitCode} ${message}`)
      .join("\n"),
    tasks: (await runtime.tasks()).join("\n"),
    "the agent's log": lastLines(node.log, name ? new RegExp(`/${name}\\b`) : /./),
    "containerd's errors": lastLines(runtime.daemon.log, /level=(error|warn)/),
  };
  return Object.entries(sections)
    .map(([title, text]) => `--- ${title}\n${text}`)
    .join("\n");
}
