/** The build puts the package's version here. */
declare const VOLUMELET_VERSION: string | undefined;

export const VERSION: string = typeof VOLUMELET_VERSION === "string" ? VOLUMELET_VERSION : "0.0.0";

/** The release of Kubernetes whose kubelet is followed. Tools compare a node's version with their own. */
export const KUBERNETES_VERSION = "v1.34.3";
