# What a command starts from without --config: the simulated hearable, designed to a speech distortion of -8 dB.
# --design.mu replaces the target.
design:
  sd_target: -8
