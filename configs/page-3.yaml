# The third shipped page weights: the second, unchanged, and a second look that corrects them.
# Add --data.images FLOWERS, to print on the pages. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.page.ReviewTask
  init_args: {start_from: "pretrained:2", width: 24, guide_lr: 0.005, compile: true}
data:
  class_path: train.page.PageData
  init_args:
    surrounded: 0.12
    thin_shadows: 0.25
    black_shadows: 0.1
    bright_desks: 0.08
    large_share: 0.3
    reuse: 6
    batch_size: 2
    batches_per_epoch: 300
    validation_batches: 8
    seed: 5
trainer: {max_epochs: 5, default_root_dir: runs/page-3}
