# Plain cancelling that adapts to the seal, on the simulated ears. It writes adaptive.safetensors beside the biquads.
#   python -m training.fit --config adaptive --out runs/adaptive
#   ssanc export runs/adaptive --out anc.c --bits 32
scene:
  sample_rate: 48000
  duration: 8
  talker: {audio: none}
  noises:
    - {audio: cabin, azimuth: [60, 245]}
    - {audio: babble, azimuth: [0, 120, 240], distance: 1.8, level: -6}
simulation:
  microphones: [270]
  t60: 0.2
paths:
  primary: simulated          # the shapes are learned from how these differ between ears
design:
  taps: 512
  latency_ff: 0
  latency_fb: 0
limits:
  gain: 20
  overshoot: 6
  hiss: -6
tolerance: {gain: 1, delay: 5}
chip:
  biquads: 6
  sample_rate: 192000
  shapes: 4                   # how many weights the device adapts
evaluate:
  baselines: false
