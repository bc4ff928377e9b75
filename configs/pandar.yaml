# A Bose QC20 on 23 people, from your download of PANDAR (Liebich, Fabry, Jax and Vary, ICA 2019; IKS, RWTH Aachen).
# Unpack the database and its raw measurements into one folder, then:
#   python -m training.fit --config pandar --root THAT_FOLDER
# The responses are measured. Speech and noise are the built-in synthetic sounds; name audio files to replace them.
scene:
  sample_rate: 40000
  responses:                  # 72 directions, 5 degrees apart, on a dummy head
    files: PANDAR_database_raw_1.0/BoseQC20_raw/anechoic_chamber/primary/PANDAR_3*_primary_direction_BoseQC20.ita
    channels: [Links Außen, Rechts Außen, Links Innen, Rechts Innen]
    start: 125                # the flight from the loudspeaker, less room for the nearer ear
    taps: 3414
ear: right
ears:
  left: {inner: 2, reference: 0}
  right: {inner: 3, reference: 1}
paths:
  files: PANDAR_database_1.0/BoseQC20/acoustic_booth/persons/PANDAR_TF_*_person_BoseQC20.ita
  channels: [SecondaryL, SecondaryR]
  taps: 1800
  guard:
    files: PANDAR_database_1.0/BoseQC20/acoustic_booth/handling/PANDAR_TF_*_handling_BoseQC20.ita
    channels: [SecondaryL, SecondaryR]
    taps: 1800
  holdout: 0.3
design:
  sd_target: -8
