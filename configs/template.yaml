# For your own measurements: copy this file and fill it in. File names are relative to it; indices count from 0.
# Wherever a file is named, {files: ..., key: ..., channels: ..., sample_rate: ..., taps_axis: ...} says how to read it.
# `ssanc fit --help` lists every key.
scene:
  places:                     # recordings from several rooms; the last quarter is only scored. The more, the better
    - {name: office, speech: office_speech.wav, noise: office_noise.wav}    # the talker alone, and the noise alone
    - {name: street, speech: street_speech.wav, noise: street_noise.wav}    # outer microphones first, the inner one last
    - {name: kitchen, speech: kitchen_speech.wav, noise: kitchen_noise.wav}
    - {name: cafe, speech: cafe_speech.wav, noise: cafe_noise.wav}
  # places: 24                # or, in place of that list, draw so many around the device's free-field responses:
  # responses: anechoic.sofa  # (directions, microphones, taps), from all round
  reference: 0                # the outer microphone whose speech the wearer should hear
  target_irs: dry.wav         # the talker without echoes, as responses or a recording; else the speech recordings serve
  # reirs: reirs.mat          # or relative impulse responses that you already have
  # sample_rate: 48000        # the device's rate, if it is not that of the recordings

paths:
  files: paths/*.wav          # loudspeaker to inner microphone, on many ears: a file, a folder or a pattern
  holdout: 0.25               # this share of the people, or a list of indices, is kept out of the design
  # folds: 5                  # also cross-validate, so that the verdict rests on every person
  # loopback: 1               # the files are recordings, and this channel has what was played
  # key: g                    # the variable, in a MAT or NPZ file with several
  # sample_rate: 48000        # for files that do not state it
  # taps: 1800                # cut long responses
  # people: [a, a, b, c]      # whose ear each path is; by default they come in pairs
  # guard: handling/*.wav     # earbud open or blocked: must stay stable, but is not optimised for
  # primary: primary/*.wav    # reference to inner microphone, one for each path
  # feedback: feedback/*.wav  # loudspeaker to each outer microphone; otherwise taken as cancelled
  # feedback_model: mean      # what the device subtracts for it

design:                       # lengths and delays are in samples at the scene's rate
  taps: 1800
  sd_target: -8               # dB of speech distortion; lower keeps the talker better and cancels less noise
  alpha: 1                    # gain of the talker
  weighting: importance       # keep the bands that carry intelligibility
  noise_weighting: half_a     # count the noise more nearly as it is heard; try flat with only two microphones
  # inner_sensitivity: -6     # dB, if the inner microphone gives less signal than the reference one for the same sound
  delay: 240
  latency_ff: 2               # converters and processing, where the paths do not already hold it; export with --device-latency
  latency_fb: 3

limits:
  hiss: 3                     # dB of the microphones' own noise at the ear, over that of one of them
  # gain: [[10, 10], [40, 20]]  # [Hz, dB] that any channel may have, or one number; little where footsteps would overload
  # overshoot: 6             # dB of noise in any one-third octave over the control off, or over a hear-through if louder

tolerance:                    # of the parts; the margin holds for every unit within them
  gain: 1                     # dB
  delay: 5                    # µs

refine:
  margin: 0.5
