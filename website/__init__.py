"""What the manual's build needs beyond Zensical: mathematics without a network, and its checks."""
