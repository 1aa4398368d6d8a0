"""Parts of the benchmarks. The tests use the references here as independent truth."""
