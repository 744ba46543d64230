# The third shipped weights: the second, with an eye for colour, and trained for longer.
# shading-3-finish is their second stage.
# Add --data.images FOLDER. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.shading.ShadingTask
  init_args: {start_from: "pretrained:2", colour: true, compile: true, lr: 0.003, guide_lr: 0.004}
data:
  class_path: train.shading.ShadingData
  init_args:
    image_share: 0.32
    cell_share: 0.19
    colour_share: 0.6
    unshaded: 0.12
    unshaded_unsure: 0.3
    vary: true
    validation_share: 0.2
    batch_size: 16
    batches_per_epoch: 1000
    validation_batches: 16
    reuse: 4
    seed: 2
trainer: {max_epochs: 14, default_root_dir: runs/shading-3}
