# Sparse recovery with 3% of signs flipped. With per_split: false, only rho and lam are learned.
config_version: 1
seed_everything: 0
model:
  class_path: train.sparse.SparseTask
  init_args: {L: 200, K: 100, N: 100, lam: 0.5, num_layers: 20, per_split: true}
data:
  class_path: train.sparse.SparseData
  init_args: {sparsity: 5, flipped: 0.03, batch_size: 32, batches_per_epoch: 200}
trainer: {max_epochs: 4, default_root_dir: runs/robust}
