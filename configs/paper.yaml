# The set-up of Xiao, Roden, Blau and Doclo, on the simulated hearable. As there, all 44 paths are designed on.
ear: right
scene:
  sample_rate: 40000
  duration: 10
  talker: {audio: talker, azimuth: 0, distance: 0.7}
  noises:
    - {audio: cabin, azimuth: 60, distance: 0.7}
    - {audio: cabin, azimuth: 245, distance: 0.9}
    - {audio: babble, azimuth: [15, 45, 75, 105, 135, 165, 195, 225, 255, 285, 315, 345], distance: 1.8}
  snr: -7
  anticausal: 4500
  causal: 4500
simulation:
  microphones: [90, 100, 270, 260]  # entrance and concha, left then right
  room: [7, 6, 2.7]
  t60: 0.37
  paths: 44
paths:
  holdout: []
design:
  taps: 1800
  mu: 150
  alpha: 2
  delay: 240
  latency_ff: 2
  latency_fb: 3
refine:
  margin: 0.5
