// What the user asks for, sent one request at a time and in the order asked.

export class Requests {
  // `send(action, keys)` gives a promise of the answer, and `answered(answer)` gets each one.
  constructor(send, answered) {
    this.send = send;
    this.answered = answered;
    this.queue = []; // The first is on its way, and the others wait.
  }

  // A request has an `action` and `keys`, and may have `done(answer)`.
  // An edit has `board` and `changes` in place of keys: it starts from the pattern that stands when its turn comes.
  add(request) {
    const last = this.queue.length > 1 && this.queue.at(-1);
    if (request.board && request.board === last.board) request.changes.forEach((state, at) => last.changes.set(at, state));
    else if (this.queue.push(request) === 1) this.work();
  }

  has(action) {
    return this.queue.some((request) => request.action === action);
  }

  // Element to state, for the edits that this board has yet to confirm.
  changesTo(board) {
    return new Map(this.queue.flatMap((request) => (request.board === board ? [...request.changes] : [])));
  }

  // Gives how many were dropped. Giving the surface back never is.
  dropWaiting() {
    const before = this.queue.length;
    this.queue = this.queue.filter(({ action }, at) => at === 0 || action === "give");
    return before - this.queue.length;
  }

  async work() {
    while (this.queue.length) {
      const [{ action, keys, board, changes, done }] = this.queue;
      const answer = await this.send(action, board ? board.edited(changes) : keys);
      const dropped = answer.error ? this.dropWaiting() : 0; // They count on this one: Save would write an older pattern.
      this.queue.shift();
      this.answered({ ...answer, dropped });
      done?.(answer);
    }
  }
}
