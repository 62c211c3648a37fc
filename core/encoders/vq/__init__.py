"""After Kuo, "Mocap Data Compression: Algorithms and Performance Evaluation"."""
