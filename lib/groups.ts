/** Values by group, and within a group by key. A group exists only while it has a member. */
export class Groups<Value> {
  readonly #groups = new Map<string, Map<string, Value>>();

  get(group: string, key: string): Value | undefined {
    return this.#groups.get(group)?.get(key);
  }

  set(group: string, key: string, value: Value): void {
    const members = this.#groups.get(group) ?? new Map<string, Value>();
    members.set(key, value);
    this.#groups.set(group, members);
  }

  delete(group: string, key: string): void {
    const members = this.#groups.get(group);
    members?.delete(key);
    if (members?.size === 0) this.#groups.delete(group);
  }

  /** Oldest first. */
  membersOf(group: string): Value[] {
    return [...(this.#groups.get(group)?.values() ?? [])];
  }

  names(): string[] {
    return [...this.#groups.keys()];
  }
}
