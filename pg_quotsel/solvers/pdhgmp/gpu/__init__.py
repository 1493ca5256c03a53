"""PDHGMp on a CUDA device. It needs the extra `gpu`."""
