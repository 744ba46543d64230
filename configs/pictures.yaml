# Layers with a learned prior, on your own pictures. Add --data.images FOLDER.
config_version: 1
seed_everything: 0
model:
  class_path: train.pictures.PictureTask
  init_args: {size: 64, channels: 1, blur: 1.5, noise: 0.01, light_atoms: 6, num_layers: 5}
data:
  class_path: train.pictures.PictureData
  init_args: {depth: 0.6, missing: 0.3, batch_size: 8, batches_per_epoch: 250, validation_batches: 8}
trainer: {max_epochs: 8, default_root_dir: runs/pictures}
