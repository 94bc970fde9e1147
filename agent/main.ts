import { runCommandLine } from "./cli/program.ts";

// Pods must be able to read what is made for them, and nobody else to change it, whoever started this process.
// The programs that it runs, drivers among them, inherit the mask.
process.umask(0o022);
// A reader that has seen enough, such as `head`, is no error.
process.stdout.on("error", () => {});
// A command that is left with nothing to wait for has not succeeded.
process.exitCode = 1;
runCommandLine(process.argv.slice(2)).then(async (status) => {
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write("", resolve))),
  );
  process.exit(status);
});
