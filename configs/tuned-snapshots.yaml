# The schedule of BranchHull.tuned(signs="unknown") for snapshots under one gain.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.tuned.TunedTask
  init_args:
    signs: unknown
    num_layers: 120
    floor: 0.0001
    lr: 0.03
    search_layers: 90
    search: # the best of a random search on other seeds, with circular convolutions among them
      - {snap: 0.76, h: [1.29, 0.17, 1.0, 0.62, 0.01, 0.98], m: [0.9, 1.53, 1.0, 0.62, 0.6, 0.79]}
data:
  class_path: train.tuned.TunedData
  init_args:
    kind: snapshots
    difficulty: [2.0, 4.0]
    complex_share: 0.7
    batch_size: 4
    batches_per_epoch: 120
    validation_batches: 6
trainer: {max_epochs: 1, default_root_dir: runs/tuned-snapshots}
