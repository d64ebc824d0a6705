# A strong baseline. MS-TCN (Abu Farha and Gall 2019): stages of dilated convolutions, on a learned front end.
# `hiar fit --config mstcn --print_config` shows every setting.
model:
  class_path: hiar.training.MSTCN
