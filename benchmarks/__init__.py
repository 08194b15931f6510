"""This package times Skyledger and its peers, as whole processes, on generated workloads."""
