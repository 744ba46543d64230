# Sparse recovery without noise. With per_split: false, only rho is learned.
config_version: 1
seed_everything: 0
model:
  class_path: train.sparse.SparseTask
  init_args: {L: 100, K: 100, N: 100, num_layers: 20, per_split: true}
data:
  class_path: train.sparse.SparseData
  init_args: {sparsity: 5, batch_size: 64, batches_per_epoch: 200}
trainer: {max_epochs: 4, default_root_dir: runs/sparse}
