# The image layer with nothing learned but rho and lam.
config_version: 1
seed_everything: 0
model:
  class_path: train.shading.ShadingTask
  init_args: {num_layers: 15, per_split: false, guide_width: 0, lr: 0.03}
data:
  class_path: train.shading.ShadingData
  init_args: {batch_size: 16, batches_per_epoch: 100, validation_batches: 16}
trainer: {max_epochs: 4, default_root_dir: runs/shading-rho-lam}
