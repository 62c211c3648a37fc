"""The searches that make .kpk bytes. They are free to improve, since `kpk` decodes them all."""
