/** Shell completion and the man page, made from the table of commands so that neither can fall behind. */
import { VERSION } from "../../../lib/version.ts";
import type { Command } from "../command.ts";
import { optionsOf } from "../flags.ts";

type Commands = Record<string, Command>;

const shownOptions = (command: Command): [string, ReturnType<typeof optionsOf>[string]][] =>
  Object.entries(optionsOf(command)).filter(([, { hidden }]) => !hidden);

export function completionScript(commands: Commands): string[] {
  const cases = Object.entries(commands).map(([name, command]) => {
    const flags = shownOptions(command).map(([flag]) => `--${flag}`);
    return `    ${name}) words="${flags.join(" ")}" ;;`;
  });
  return [
    "_volumelet() {",
    '  local current="$2" words',
    `  if [ "$COMP_CWORD" -eq 1 ]; then COMPREPLY=($(compgen -W "${Object.keys(commands).join(" ")}" -- "$current")); return; fi`,
    "  [[ $current == -* ]] || return",
    `  case "\${COMP_WORDS[1]}" in`,
    ...cases,
    "  esac",
    '  COMPREPLY=($(compgen -W "$words" -- "$current"))',
    "}",
    "complete -o default -F _volumelet volumelet",
  ];
}

const roff = (text: string): string => text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replace(/^[.']/, "\\&$&");

export function manPage(commands: Commands): string[] {
  const sections = Object.entries(commands).flatMap(([name, command]) => [
    `.SS ${roff(`volumelet ${name} ${command.usage}`.trim())}`,
    `${roff(command.about)}.`,
    ...shownOptions(command).flatMap(([flag, { describe, defaultDescription }]) => [
      ".TP",
      `.B ${roff(`--${flag}`)}`,
      roff(`${describe}.${defaultDescription ? ` Default: ${defaultDescription}.` : ""}`),
    ]),
  ]);
  return [
    `.TH VOLUMELET 1 "" "volumelet ${VERSION}"`,
    ".SH NAME",
    "volumelet \\- give Kubernetes pods their volumes and run them, as the kubelet does",
    ".SH COMMANDS",
    ...sections,
    ".SH EXIT STATUS",
    "0 if all is well, 1 if there are problems, 2 if the command line or the configuration is wrong.",
    ".SH SEE ALSO",
    "The manual in /usr/share/doc/volumelet.",
  ];
}
