# A strong baseline. Gradient-boosted trees on statistics and spectra of windows around each frame.
# `hiar fit --config boosted_trees --print_config` shows every setting.
model:
  class_path: hiar.training.BoostedTrees
