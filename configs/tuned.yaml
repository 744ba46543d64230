# The schedule of BranchHull.tuned for clean data.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.tuned.TunedTask
  init_args: {num_layers: 100, lr: 0.02}
data:
  class_path: train.tuned.TunedData
  init_args: {batch_size: 48, batches_per_epoch: 250, validation_batches: 40}
trainer: {max_epochs: 3, default_root_dir: runs/tuned}
