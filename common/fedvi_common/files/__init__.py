"""What every stored file needs: an atomic write, a lock, and a format number."""
