"""Matrices with no header or ids: .npy, .npz and Matrix Market."""
