"""What all the rest leans on: argument checks, devices, weights files and safe writes."""
