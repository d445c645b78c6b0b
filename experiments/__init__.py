"""The command line, file reading, reports, studies and benchmarks."""
