# The schedule of BranchHull.tuned(signs="unknown") for two Dense priors.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.tuned.TunedTask
  init_args: {signs: unknown, norm: l2, rho: 30.0, num_layers: 80, floor: 0.003, lr: 0.03}
data:
  class_path: train.tuned.TunedData
  init_args:
    kind: subspaces
    difficulty: [1.2, 2.4]
    complex_share: 0.85
    batch_size: 24
    batches_per_epoch: 150
    validation_batches: 16
trainer: {max_epochs: 3, default_root_dir: runs/tuned-subspaces}
