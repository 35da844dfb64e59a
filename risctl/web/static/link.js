// The WebSocket to risctl web. It redials by itself.

const SILENCE_MS = 2500;
const REDIAL_MS = 500;
const CLOCK_DRIFT = 0.001; // More than any two clocks differ in rate.

export class Link {
  // `heard(message)` gets null when the server is gone. `refusal` then has its words, if it is there but turns us away.
  constructor(heard, opened) {
    this.heard = heard;
    this.opened = opened;
    this.waiting = new Map();
    this.count = 0;
    this.refusal = null;
    this.dial();
  }

  dial() {
    this.socket = new WebSocket(new URL("live", location.href).href.replace(/^http/, "ws"));
    this.quickest = Infinity;
    this.socket.onopen = () => {
      this.refusal = null;
      this.opened();
    };
    this.socket.onclose = () => this.drop();
    this.socket.onmessage = ({ data }) => {
      this.expect();
      const message = JSON.parse(data);
      if (this.lateness(message) > SILENCE_MS) return this.drop();
      this.heard(message);
      this.waiting.get(message.answer?.id)?.(message.answer);
      this.waiting.delete(message.answer?.id);
    };
    this.expect();
  }

  // A cut cable closes nothing, and the picture must not outlive its news.
  expect() {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.drop(), SILENCE_MS);
  }

  // A slow network delivers every message, each later than the last. The quickest one so far counts as on time.
  lateness({ time }) {
    const transit = (1 - CLOCK_DRIFT) * performance.now() - 1000 * time;
    this.quickest = Math.min(this.quickest, transit);
    return transit - this.quickest;
  }

  // A WebSocket hides why it was refused, as by a server that restarted with another token.
  async askWhy() {
    const answer = await fetch(".", { signal: AbortSignal.timeout(SILENCE_MS) });
    this.refusal = answer.ok ? null : await answer.text();
  }

  drop() {
    clearTimeout(this.timer);
    this.socket.onclose = this.socket.onmessage = this.socket.onopen = null;
    this.socket.close();
    this.heard(null);
    this.waiting.forEach((settle) => settle({ error: "the connection was lost", unsure: true }));
    this.waiting.clear();
    this.askWhy().catch(() => (this.refusal = null));
    setTimeout(() => this.dial(), REDIAL_MS);
  }

  ask(action, keys = {}) {
    if (this.socket.readyState !== WebSocket.OPEN) return Promise.resolve({ error: "not connected" });
    this.count += 1;
    this.socket.send(JSON.stringify({ id: this.count, do: action, ...keys }));
    return new Promise((settle) => this.waiting.set(this.count, settle));
  }
}
