# The second shipped weights: the first, tuned on synthetic scenes, sparse cells and photographs.
# Add --data.images FOLDER. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.shading.ShadingTask
  init_args: {start_from: "pretrained:1", lr: 0.003, guide_lr: 0.005}
data:
  class_path: train.shading.ShadingData
  init_args:
    image_share: 0.45
    cell_share: 0.33
    unshaded_unsure: 0.35
    vary: true
    validation_share: 0.2
    batch_size: 16
    batches_per_epoch: 500
    validation_batches: 16
    reuse: 4
    seed: 1
trainer: {max_epochs: 10, default_root_dir: runs/shading-2}
