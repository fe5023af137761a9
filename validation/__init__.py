"""Studies and benchmarks that check drol-stats through its public interface."""
