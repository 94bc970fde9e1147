const QUANTITY = /^([+-]?)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d{1,3})|([KMGTPE]i)|([numkMGTPE]))?$/;
const DECIMAL: Record<string, number> = { n: -9, u: -6, m: -3, k: 3, M: 6, G: 9, T: 12, P: 15, E: 18 };
const BINARY = ["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];

export function isQuantity(text: string): boolean {
  const match = QUANTITY.exec(text);
  return match !== null && `${match[2]}${match[3] ?? ""}` !== "";
}

/** The quantity times 10^`scale`, computed exactly and rounded away from zero, as Kubernetes does. */
function scaled(text: string, scale: number): number {
  if (!isQuantity(text)) throw new Error(`"${text}" is not a quantity, such as 64Mi, 1.5G or 250m`);
  const [, sign, whole, fraction = "", exponent, binary = "", decimal = ""] = QUANTITY.exec(text) ?? [];
  const power = scale - fraction.length + Number(exponent ?? DECIMAL[decimal] ?? 0);
  const digits = BigInt(`${whole}${fraction}`) * 1024n ** BigInt(BINARY.indexOf(binary));
  const factor = 10n ** BigInt(Math.abs(power));
  const value = power >= 0 ? digits * factor : (digits + factor - 1n) / factor;
  return Number(sign === "-" ? -value : value);
}

/** A quantity in whole units: bytes, or cores. */
export const units = (quantity: string): number => scaled(quantity, 0);

/** A quantity in thousandths. */
export const millis = (quantity: string): number => scaled(quantity, 3);

/** The shortest exact binary quantity for a number of bytes. */
export function bytesAsQuantity(bytes: number): string {
  let rank = 0;
  while (bytes !== 0 && rank < BINARY.length - 1 && bytes % 1024 ** (rank + 1) === 0) rank++;
  return `${bytes / 1024 ** rank}${BINARY[rank]}`;
}
