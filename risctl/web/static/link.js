// The WebSocket to risctl web. It redials by itself.

const SILENCE_MS = 2500;
const REDIAL_MS = 500;

export class Link {
  // `heard(message)` gets null when the server is gone.
  constructor(heard, opened) {
    this.heard = heard;
    this.opened = opened;
    this.waiting = new Map();
    this.count = 0;
    this.dial();
  }

  dial() {
    this.socket = new WebSocket(new URL("live", location.href).href.replace(/^http/, "ws"));
    this.socket.onopen = () => this.opened();
    this.socket.onclose = () => this.drop();
    this.socket.onmessage = ({ data }) => {
      this.expect();
      const message = JSON.parse(data);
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

  drop() {
    clearTimeout(this.timer);
    this.socket.onclose = this.socket.onmessage = this.socket.onopen = null;
    this.socket.close();
    this.heard(null);
    this.waiting.forEach((settle) => settle({ error: "the connection was lost, so it is unknown whether that happened" }));
    this.waiting.clear();
    setTimeout(() => this.dial(), REDIAL_MS);
  }

  ask(action, keys = {}) {
    if (this.socket.readyState !== WebSocket.OPEN) return Promise.resolve({ error: "not connected" });
    this.count += 1;
    this.socket.send(JSON.stringify({ id: this.count, do: action, ...keys }));
    return new Promise((settle) => this.waiting.set(this.count, settle));
  }
}
