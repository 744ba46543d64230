# The schedule of BranchHull.tuned for noise and wrong signs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.tuned.TunedTask
  init_args: {slack: true, num_layers: 60, floor: 0.0003, lr: 0.02}
data:
  class_path: train.tuned.TunedData
  init_args:
    difficulty: [1.5, 6.0]
    noise: 0.06
    flipped: 0.12
    batch_size: 36
    batches_per_epoch: 250
    validation_batches: 40
trainer: {max_epochs: 4, default_root_dir: runs/tuned-slack}
