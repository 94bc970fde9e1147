/** Shorter values would blot out ordinary words, and are no secret anyway. */
const SHORTEST = 3;

/** A driver's words without the secrets that it was given, in any of the forms that it may repeat them in. */
export function redact(text: string, secrets: Iterable<string>): string {
  const forms = [...secrets]
    .flatMap((secret) => [
      secret,
      secret.trim(),
      JSON.stringify(secret).slice(1, -1),
      Buffer.from(secret).toString("base64"),
      ...secret.split("\n").filter((line) => line.length > 16),
    ])
    .filter((form) => form.length >= SHORTEST)
    .sort((a, b) => b.length - a.length);
  return forms.reduce((clean, form) => clean.replaceAll(form, "[secret]"), text);
}
