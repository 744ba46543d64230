"""The engine made of tensor operations, for any device and any map. It is the reference."""
