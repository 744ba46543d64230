# Sparse recovery without noise, by layers that leave the convex program.
config_version: 1
seed_everything: 0
model:
  class_path: train.sparse.SparseTask
  init_args: {L: 100, K: 100, N: 100, num_layers: 20, tighten: true, rescale: true}
data:
  class_path: train.sparse.SparseData
  init_args: {sparsity: 5, batch_size: 64, batches_per_epoch: 200}
trainer: {max_epochs: 4, default_root_dir: runs/tightened}
