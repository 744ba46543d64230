# The shipped weights. docs/benchmarks.md gives the training time.
config_version: 1
seed_everything: 0
threads: 1 # the other core draws scenes
model:
  class_path: train.shading.ShadingTask
  init_args: {atoms: 18, num_layers: 5, per_split: true, guide_width: 30, guide_lr: 0.008}
data:
  class_path: train.shading.ShadingData
  init_args: {batch_size: 16, batches_per_epoch: 500, validation_batches: 16, reuse: 4, num_workers: 1}
trainer: {max_epochs: 18, default_root_dir: runs/shading}
