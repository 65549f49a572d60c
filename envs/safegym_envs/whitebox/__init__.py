"""The paper's sum-of-squares baselines. They read the benchmarks' equations, and need the `sos` extra."""
