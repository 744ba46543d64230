# The fourth shipped weights: the third, trained on thirty times as many photographs.
# Add --data.images '{FLOWERS: 0.7, PHOTOS: 0.3}'. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.shading.ShadingTask
  init_args: {start_from: "pretrained:3", compile: true, lr: 0.002, guide_lr: 0.002}
data:
  class_path: train.shading.ShadingData
  init_args:
    image_share: 0.42
    cell_share: 0.14
    colour_share: 0.45
    unshaded: 0.11
    unshaded_unsure: 0.42
    vary: true
    validation_share: 0.2
    batch_size: 16
    batches_per_epoch: 1000
    validation_batches: 16
    reuse: 4
    seed: 4
trainer: {max_epochs: 12, default_root_dir: runs/shading-4}
