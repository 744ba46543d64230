# The third shipped weights: their second stage. First run shading-3, and then
# `export runs/shading-3/last.ckpt -o runs/shading-3/weights.pt`.
# Add --data.images FOLDER. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.shading.ShadingTask
  init_args: {start_from: runs/shading-3/weights.pt, compile: true, lr: 0.002, guide_lr: 0.002}
data:
  class_path: train.shading.ShadingData
  init_args:
    image_share: 0.3
    cell_share: 0.12
    colour_share: 0.5
    unshaded: 0.1
    unshaded_unsure: 0.4
    vary: true
    validation_share: 0.2
    batch_size: 16
    batches_per_epoch: 1000
    validation_batches: 16
    reuse: 4
    seed: 3
trainer: {max_epochs: 7, default_root_dir: runs/shading-3-finish}
