# Layers with a learned prior, on your own recordings. Add --data.signals FILE_OR_FOLDER.
config_version: 1
seed_everything: 0
model:
  class_path: train.signals.SignalTask
  init_args: {length: 256, atoms: db4, gain_atoms: 6, sensing: null, num_layers: 8}
data:
  class_path: train.signals.SignalData
  init_args: {depth: 0.6, drift: 0.5, noise: 0.002, batch_size: 32, batches_per_epoch: 250, validation_batches: 8}
trainer: {max_epochs: 8, default_root_dir: runs/signals}
