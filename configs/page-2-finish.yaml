# The second shipped page weights: their second stage, with more plain pages. First run page-2, and
# then `export runs/page-2/last.ckpt -o runs/page-2/weights.pt`. Add --data.images FLOWERS.
config_version: 1
seed_everything: 0
threads: 1
model:
  class_path: train.page.PageTask
  init_args: {start_from: runs/page-2/weights.pt, lr: 0.002, guide_lr: 0.002, blots: 0.7, compile: true}
data:
  class_path: train.page.PageData
  init_args:
    surrounded: 0.1
    thin_shadows: 0.15
    boards: 0.02
    large_share: 0.25
    batch_size: 8
    batches_per_epoch: 400
    validation_batches: 6
    seed: 4
trainer: {max_epochs: 3, default_root_dir: runs/page-2-finish}
