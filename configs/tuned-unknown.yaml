# The schedule of BranchHull.tuned(signs="unknown") for sparse pairs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.portable.PortableTask
  init_args:
    signs: unknown
    num_layers: 140
    floor: 0.0001
    lr: 0.03
    search_layers: 100
    search: # the best of a random search on other seeds; a low relaxation matters most
      snap: 0.69
      h: [1.07, 0.88, 1.0, 0.4, 0.28, 0.94]
      m: [1.07, 0.88, 1.0, 0.4, 0.28, 0.94]
data:
  class_path: train.portable.PortableData
  init_args:
    difficulty: [1.5, 3.5]
    complex_share: 0.3
    batch_size: 24
    batches_per_epoch: 100
    validation_batches: 8
trainer: {max_epochs: 2, default_root_dir: runs/tuned-unknown}
