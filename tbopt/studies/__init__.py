"""Questions that take several solves to answer.

Each has a folder with its function in `study` and what that returns in `result`. They share `batch`, which
runs many solves, and `outputs`. `saved` opens their results again.
"""
