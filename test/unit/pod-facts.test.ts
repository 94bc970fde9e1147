import { afterEach, expect, test, vi } from "vitest";
import { dnsOf, dnsOmissions } from "../../agent/pods/containers/network.ts";
import { qosClass } from "../../agent/pods/containers/resources.ts";
import { Devices } from "../../agent/pods/devices/allocations.ts";
import { describeRuntime } from "../../agent/pods/runtime/runtime.ts";
import { RuntimeError } from "../../cri/error.ts";
import { pod } from "../harness/objects.ts";
import { directoryWith } from "../harness/util.ts";

afterEach(() => vi.useRealTimers());

test("a device plugin that does not come back is waited for five minutes", () => {
  vi.useFakeTimers();
  const resource = "vendor.test/widget";
  const root = directoryWith({
    "device-allocations.json": JSON.stringify({ version: 2, allocations: [], resources: [resource] }),
  });
  const host = { layout: { root, own: (name) => `${root}/${name}` } };
  const machine = { capacity: {}, allocatable: { [resource]: "1" } };
  const onChange = vi.fn();
  const devices = new Devices(host, machine, () => false, onChange);
  const web = pod("web", {}, { main: { resources: { limits: { [resource]: "1" } } } });
  vi.advanceTimersByTime(299_999);
  expect(devices.awaitedBy(web)).toBe(resource);
  vi.advanceTimersByTime(1);
  expect(devices.awaitedBy(web)).toBeUndefined();
  expect(machine).toEqual({ capacity: { [resource]: "0" }, allocatable: { [resource]: "0" } });
  expect(onChange).toHaveBeenCalledOnce();
});

test("only a runtime that lacks RuntimeConfig is taken to have no cgroup driver of its own", async () => {
  const answers = { Version: { runtimeName: "containerd", runtimeVersion: "1.6" }, Status: { runtimeHandlers: [] } };
  const failing = (status) => ({
    call: async (name) => answers[name] ?? Promise.reject(new RuntimeError(status, "no")),
  });
  expect((await describeRuntime(failing("UNIMPLEMENTED"))).cgroupDriver).toBeUndefined();
  await expect(describeRuntime(failing("DEADLINE_EXCEEDED"))).rejects.toThrow("no");
});

test("a search line is cut at 2048 characters, and that is told", () => {
  const searches = Array.from({ length: 12 }, (_, index) => `${index}`.padEnd(200, "a"));
  const web = pod("web", {}, { dnsPolicy: "None", dnsConfig: { searches } });
  const settings = { clusterDns: [], clusterDomain: "", resolvConf: "" };
  expect(dnsOf(web, settings).searches).toEqual(searches.slice(0, 10));
  expect(dnsOmissions(web, settings)).toEqual([expect.stringContaining("Search Line limits were exceeded")]);
});

test("a pod of the API server keeps the class that it was given", () => {
  const status = { qosClass: "Burstable" };
  expect(qosClass({ ...pod("web", {}, { metadata: { resourceVersion: "1" } }), status })).toBe("Burstable");
  expect(qosClass({ ...pod("web"), status })).toBe("BestEffort");
});
