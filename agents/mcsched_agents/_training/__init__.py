"""Training. Only the trainers themselves import torch or cma."""
