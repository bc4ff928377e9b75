# The whole job on the simulated earbud: keep the talker, cancel the rest, and fit into a chip's biquads.
#   python -m training.fit --config chip --out runs/chip
#   ssanc export runs/chip/biquads.safetensors --config runs/chip/config.yaml --out anc.c --bits 32
scene:
  sample_rate: 48000
  duration: 6
simulation:
  t60: 0.2
  paths: 24
design:
  sd_target: -6
  taps: 512                   # of the FIR designs that the biquads are compared with
  delay: 16                   # biquads cannot make a long delay
  latency_ff: 1
  latency_fb: 1
limits:
  gain: 18
chip:
  biquads: 5                  # for each microphone; [5, 5, 5, 5, 3] would give the inner one fewer
  sample_rate: 192000
  latency_ff: 2               # in the chip's samples
  latency_fb: 2
  word: "5.27"
  compare: [2, 3]             # also design with this many, to see what each biquad buys
