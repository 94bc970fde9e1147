import { unescapeName } from "../host/layout.ts";

/** The kubelet's own plugins, volumelet's among them, and the directory that it keeps for flexVolume drivers. */
const BUILT_IN =
  /^kubernetes\.io\/(configmap|csi|downward-api|empty-dir|fc|flexvolume|git-repo|host-path|image|iscsi|local-volume|nfs|portworx-volume|projected|secret)(\/|$)/;

/** Whether a plugin's name, or a volume's unique name, is a built-in plugin's. A "~" gives the same directory as a "/". */
export const isBuiltIn = (name: string): boolean => BUILT_IN.test(unescapeName(name));
