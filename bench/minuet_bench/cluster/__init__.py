"""What operations cost on a cluster of real processes on this machine."""
