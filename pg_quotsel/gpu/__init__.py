"""Q1 and Qinf repair on a CUDA device. It needs the extra `gpu`."""
