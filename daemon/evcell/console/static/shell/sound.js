// The console's two sounds. A browser allows none until someone has clicked or typed on the page.

const TUNES_HZ = { chime: [660, 880], alarm: [988, 740, 988, 740] };
const NOTE_S = 0.18;

let context = null;

export const sound = {
  get allowed() {
    return context?.state === "running";
  },

  /** `onChange` hears when `allowed` changes. */
  prepare(onChange) {
    const allow = () => {
      context ??= Object.assign(new AudioContext(), { onstatechange: onChange });
      context.resume().then(onChange);
    };
    for (const type of ["click", "keyup"]) addEventListener(type, () => this.allowed || allow());
    if (navigator.userActivation?.hasBeenActive) allow();
  },

  play(tune) {
    if (!this.allowed) return;
    TUNES_HZ[tune].forEach((frequency, i) => {
      const start_s = context.currentTime + i * NOTE_S;
      const tone = new OscillatorNode(context, { frequency, type: "triangle" });
      const volume = new GainNode(context);
      volume.gain.setValueAtTime(0.5, start_s).linearRampToValueAtTime(0, start_s + NOTE_S);
      tone.connect(volume).connect(context.destination);
      tone.start(start_s);
      tone.stop(start_s + NOTE_S);
    });
  },
};
