# Every part of a shading run, in a few seconds.
config_version: 1
seed_everything: 0
model:
  class_path: train.shading.ShadingTask
  init_args: {grid: 8, atoms: 4, num_layers: 3, guide_width: 6}
data:
  class_path: train.shading.ShadingData
  init_args: {size: 32, batch_size: 4, batches_per_epoch: 10, validation_batches: 2}
trainer: {max_epochs: 2, log_every_n_steps: 1, default_root_dir: runs/smoke}
