/** Runs a named step, and prints how it went in a form that the test on the host reads. */
export async function step(name, body) {
  try {
    await body();
    console.log(`passed: ${name}`);
  } catch (error) {
    console.log(`failed: ${name}\n${error.stack}\n${error.cause ?? ""}`);
  }
}
