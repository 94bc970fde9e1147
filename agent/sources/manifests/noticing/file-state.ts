/** What can be told of a file without reading it. */
import { constants, lstatSync, openSync, statSync } from "node:fs";
import { hasCode } from "../../../../lib/errors.ts";
import { closing, fcntl } from "../../../../plugins/host/libc.ts";

const F_SETSIG = 10;
const F_SETLEASE = 1024;
const SIGURG = 23;

/** The kernel grants a read lease only on a file that nobody has open for writing. */
export function isBeingWritten(path: string): boolean {
  try {
    closing(openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), (fd) => {
      // A writer that comes during the lease raises this signal, which is harmless, in place of SIGIO.
      fcntl(path, fd, F_SETSIG, SIGURG);
      fcntl(path, fd, F_SETLEASE, 0);
    });
    return false;
  } catch (error) {
    return hasCode(error, "EAGAIN");
  }
}

/** Changes when the file does. `undefined` if there is no such name; a link that leads nowhere is still there. */
export function signatureOf(path: string): { signature: string; isLink: boolean } | undefined {
  try {
    const own = lstatSync(path, { bigint: true, throwIfNoEntry: false });
    const stats = own?.isSymbolicLink() ? statSync(path, { bigint: true, throwIfNoEntry: false }) : own;
    return (
      own && {
        signature: `${stats?.dev} ${stats?.ino} ${stats?.size} ${stats?.mtimeNs} ${stats?.ctimeNs}`,
        isLink: own.isSymbolicLink(),
      }
    );
  } catch (error) {
    return { signature: String(error), isLink: true };
  }
}
