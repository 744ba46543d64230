"""The work of `torchbh correct` and `torchbh fit` on files and folders."""
