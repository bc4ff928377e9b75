# A first look in seconds: the simulated hearable at 16 kHz, with short filters and few ears.
scene:
  sample_rate: 16000
  duration: 3
simulation:
  t60: 0.15
  paths: 12
paths:
  taps: 256
design:
  taps: 192
  mu: 10
  delay: 64
  latency_ff: 1
  latency_fb: 1
refine:
  iterations: 30
study:
  mu: [0.1, 1, 10, 150]
  folds: 3
  perceptual: 2
  iterations: 10
