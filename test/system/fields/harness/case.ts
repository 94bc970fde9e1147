// A case gives a field a value, and checks what follows. A scene is one pod on one agent, with the values of its cases.
// The stage puts each value where the case's key says, so a case cannot forget to set its field.
import { expect } from "vitest";
import { until } from "../../../harness/util.ts";

/**
 * `value` may be a function of the stage. `check` gets the stage, with `name`: that of the case's own volume or mount.
 * `beside` holds the other fields of that volume's source, or of that mount.
 */
export const sets = (value, check, beside = {}) => ({ answer: "supported", value, check, beside });

/** For an effect that takes long to show: the title of the test that sets the field and shows it. */
export const shownBy = (title) => ({ answer: "supported", title });

export const refuses = (value, check) => ({ answer: "refused", value, check });

export const ignores = (value) => ({
  answer: "no effect",
  value,
  check: async (stage) => expect(await stage.asked()).toEqual(await (await stage.withoutCases()).asked()),
});

/** Waits for `look` to give what is expected. */
export const becomes = (look, expected) => (stage) =>
  until(
    async () => {
      expect(await look(stage)).toEqual(expected);
      return true;
    },
    { everyMs: 50 },
  );

/** What a script prints in the container. `$here` is where the case's own volume is. */
export const prints = (script, expected) => async (stage) =>
  expect(await stage.exec(`here=/${stage.name}; ${script}`)).toEqual(expected);

export const sandboxHas = (part) => async (stage) => expect(await stage.sandbox()).toMatchObject(part);
export const containerHas = (part) => async (stage) => expect(await stage.container()).toMatchObject(part);
export const securityHas = (securityContext) => containerHas({ linux: { securityContext } });
export const containing = (text) => expect.stringContaining(text);

/** The pod's status has a problem with these words. */
export const complains = (words) =>
  becomes(async (stage) => JSON.stringify((await stage.report()).problems), containing(words));

export const isRefusedFor = (words) => async (stage) => {
  const { problems } = await stage.report(({ state }) => state === "Refused");
  expect(problems[0].message).toContain(words);
};

/** Waits for `count` to grow. A case asks for more than the default pace could give before `until` gives up. */
export const growsBy = (more, count) => async (stage) => {
  const before = count(stage);
  await until(() => count(stage) >= before + more, { everyMs: 50 });
};

/** A scene for a case that can share its pod with no other. */
export const alone = (key, theCase, more = {}) => ({ about: "alone", cases: { [key]: theCase }, ...more });
