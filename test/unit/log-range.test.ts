import { expect, test } from "vitest";
import { logRangeOf } from "../../agent/server/log-range.ts";

const rangeOf = (query) => logRangeOf(new URL(`http://node/containerLogs/default/web/app?${query}`));

test("the query gives the range", () => {
  expect(rangeOf("tailLines=0&limitBytes=9&sinceTime=1970-01-01T00:00:01Z")).toEqual({
    tailLines: 0,
    limitBytes: 9,
    sinceMs: 1000,
  });
  expect(rangeOf("tailLines=-1")).toEqual({});
});

test.for(["tailLines=ten", "limitBytes=-5", "sinceSeconds=1.5", "sinceTime=yesterday"])(
  "%s is a bad request",
  (query) => {
    const [name] = query.split("=");
    expect(() => rangeOf(query)).toThrow(
      expect.objectContaining({ status: 400, message: expect.stringContaining(`${name} must be`) }),
    );
  },
);
