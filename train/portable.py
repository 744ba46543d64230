"""The names under which stored configs and checkpoints know `train.tuned`."""

from train.tuned import TunedData, TunedTask

PortableData, PortableTask = TunedData, TunedTask
