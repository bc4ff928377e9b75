# Plain noise cancelling: no talker, one outer microphone, and each ear with its own primary path. All simulated.
#   python -m training.fit --config plain
# For a real device, replace the lines marked "yours", and drop the simulation section.
scene:
  sample_rate: 48000
  talker: {audio: none}
  noises:                     # yours: `noise: street.wav`, one channel as the outer microphone hears it
    - {audio: cabin, azimuth: [60, 245]}
    - {audio: babble, azimuth: [0, 120, 240], distance: 1.8, level: -6}
simulation:
  microphones: [270]          # on the right earpiece
  t60: 0.2
paths:                        # yours: `files: secondary/*.wav`, and `guard: handling/*.wav` for the earbud open or blocked
  primary: simulated          # yours: `primary/*.wav`, from the outer to the inner microphone, in the order of files
  holdout: 0.25               # this share of the people is only scored
design:
  taps: 512
  latency_ff: 0               # samples of processing delay that the paths do not already hold
  latency_fb: 0
limits:
  gain: 20                    # dB that any channel may have at any frequency
  overshoot: 6                # dB by which any one-third octave may be louder than with the control off
refine:
  margin: 0.5                 # least distance of the loop from howling; 1 is no feedback at all
