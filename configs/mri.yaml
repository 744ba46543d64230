# The schedule of presets.parallel_mri. Add --data.images FOLDER.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.mri.MriTask
  init_args: {num_layers: 110, smoothing: 12.0, lr: 0.06}
data:
  class_path: train.mri.MriData
  init_args: {batch_size: 1, batches_per_epoch: 30, validation_batches: 2}
trainer: {max_epochs: 2, default_root_dir: runs/mri}
