# The shipped page weights: seven of these epochs, and then page-finish.
config_version: 1
seed_everything: 0
threads: 1 # the other core draws pages
model:
  class_path: train.page.PageTask
  init_args: {guide_width: 24, num_layers: 3, guide_lr: 0.008}
data:
  class_path: train.page.PageData
  init_args: {batch_size: 8, batches_per_epoch: 400, validation_batches: 8, num_workers: 1}
trainer: {max_epochs: 10, default_root_dir: runs/page}
