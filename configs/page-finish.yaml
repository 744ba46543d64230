# The shipped page weights: their second stage. Stop `page` after seven epochs, and then
# `export runs/page/last.ckpt -o runs/page/weights.pt`.
config_version: 1
seed_everything: 0
threads: 1 # the other core draws pages
model:
  class_path: train.page.PageTask
  init_args: {start_from: runs/page/weights.pt, lr: 0.004, guide_lr: 0.003}
data:
  class_path: train.page.PageData
  init_args: {batch_size: 8, batches_per_epoch: 400, validation_batches: 8, num_workers: 1, seed: 1}
trainer: {max_epochs: 3, default_root_dir: runs/page-finish}
