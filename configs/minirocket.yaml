# A strong baseline. MiniRocket (Dempster, Schmidt and Webb 2021): fixed convolutions, and ridge regression.
# `hiar fit --config minirocket --print_config` shows every setting.
model:
  class_path: hiar.training.MiniRocket
