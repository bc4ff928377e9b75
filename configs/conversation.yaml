# A conversation in noise, on the simulated hearable: keep the talker in front at their natural level, and make the
# rest quieter as it is heard, with parts as they are made.
#   python -m training.fit --config conversation
design:
  sd_target: -8               # dB of speech distortion; lower keeps the talker better and cancels less noise
  alpha: 1                    # the talker at the level outside the ear
  weighting: importance       # keep the bands that carry intelligibility
  noise_weighting: half_a     # count the noise more nearly as it is heard
limits:
  # gain: [[20, 3], [100, 15]]  # [Hz, dB]: spares the loudspeaker in the deep bass, for about 1 dB of NR
  hiss: 3                     # dB of the microphones' own noise at the ear, over that of one of them
tolerance:                    # the stability margin holds for every unit within these
  gain: 1                     # dB
  delay: 5                    # µs
evaluate:
  microphone_noise: 29        # dBA; a microphone with an SNR of 65 dB
