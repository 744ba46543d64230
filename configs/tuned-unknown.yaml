# The schedule of BranchHull.tuned(signs="unknown") for sparse pairs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.tuned.TunedTask
  init_args:
    signs: unknown
    num_layers: 140
    floor: 0.0001
    lr: 0.03
    search_layers: 100
    search: # the best of a random search on other seeds; a low relaxation matters most
      - {snap: 0.79, h: [1.12, 0.56, 1.0, 0.2, 0.125, 0.947], m: [1.12, 0.56, 1.0, 0.2, 0.125, 0.947]}
      - {snap: 0.84, h: [1.1, 1.0, 1.0, 0.5, 0.31, 0.952], m: [1.1, 1.0, 1.0, 0.5, 0.31, 0.952]}
data:
  class_path: train.tuned.TunedData
  init_args:
    difficulty: [1.8, 6.0]
    complex_share: 0.3
    batch_size: 24
    batches_per_epoch: 100
    validation_batches: 8
trainer: {max_epochs: 2, default_root_dir: runs/tuned-unknown}
