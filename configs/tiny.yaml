# A live model for one IMU that fits a Cortex-M4, in 96 kB of flash and 32 kB of RAM.
# `hiar export --like RECORDING --format c` writes it as C. See docs/export.md.
model:
  class_path: hiar.tasks.hierarchical.Hierarchical
  init_args:
    delay_s: 1.0
    width: 40
    codewords: 16
    scales_s: [1.0]
    readout: false
    # Most of the RAM holds this context.
    composite_context_s: 8
    steps: 1000
    batch_frames: 1024
data:
  hop_s: 0.25
