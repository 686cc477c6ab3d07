"""Result files, journals, checkpoints and provenance. The only package that imports h5py."""
