# Variants of hiar, for `python -m benchmarks.accuracy --models hiar-NAME`. `Entrant` in models.py has the keys.
no-codebook:
  about: No codebooks, but only the statistics
  model: {scales_s: []}
frozen-codebook:
  about: Codewords that stay where k-means put them
  model: {learn_codebook: false}
hard-codebook:
  about: Hard assignment to the nearest codeword
  model: {hard: true}
no-readout:
  about: No readout
  model: {readout: false}
no-upright:
  about: No upright channels
  model: {upright: false}
handcrafted:
  about: With the handcrafted branch
  model: {handcrafted: true}
subspace:
  about: With the subspace branch
  model: {subspace: true}
atomic-10:
  about: A tenth of the atomic labels
  labels: {atomic_share: 0.1}
  protocols: &both-levels [openpack, gait-composite, eating-composite]
atomic-0:
  about: No atomic labels
  labels: {atomic_share: 0}
  protocols: *both-levels
few-composite:
  about: Three examples of each composite class
  labels: {composite_examples: 3}
  protocols: *both-levels
few-composite-atomic-0:
  about: No atomic labels, where there are three examples of each composite class
  labels: {composite_examples: 3, atomic_share: 0}
  protocols: *both-levels
  against: hiar-few-composite
other-level:
  about: The same labels, called composite in place of atomic or the reverse
  labels: {swap_levels: true}
  protocols: [wisdm, swimming, tug, emg_gestures, utd_mhad]
