# The second shipped page weights: the first, trained on desks, borders, boards and thin shadows.
# Add --data.images FLOWERS, to print on the pages. docs/images.md names the photographs.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.page.PageTask
  init_args:
    start_from: "pretrained:1"
    lr: 0.005
    guide_lr: 0.005
    blots: 0.7
    thin_shadows: true
    compile: true
data:
  class_path: train.page.PageData
  init_args:
    surrounded: 0.3
    thin_shadows: 0.25
    boards: 0.04
    large_share: 0.15
    batch_size: 8
    batches_per_epoch: 500
    validation_batches: 6
    seed: 2
trainer: {max_epochs: 6, default_root_dir: runs/page-2}
