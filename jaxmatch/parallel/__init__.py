"""Devices, meshes, processes, memory budgets and executors."""
