import { expect, test } from "vitest";
import { containerSecurity } from "../../cri/security.ts";

const WHERE = '(pod: "web_shop(u1)", container: main)';

test.each([
  [{ uid: 0 }, undefined, "container has runAsNonRoot and image will run as root"],
  [{ uid: 1 }, 0, "container's runAsUser breaks non-root policy"],
  [{ name: "www" }, undefined, "image has non-numeric user (www), cannot verify user is non-root"],
])("a breach of runAsNonRoot names the pod and the container as the kubelet does: %j", (user, runAsUser, words) => {
  const container = { name: "main", securityContext: { runAsNonRoot: true, runAsUser } };
  const pod = { metadata: { name: "web", namespace: "shop", uid: "u1" }, spec: { containers: [container] } };
  expect(() => containerSecurity(pod, container, user, {})).toThrow(`${words} ${WHERE}`);
});
