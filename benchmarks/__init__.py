"""Skyledger and its peers, as whole processes, on generated workloads."""
