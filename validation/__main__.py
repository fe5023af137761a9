"""Command line: python -m validation speed [BENCHMARK ...]"""

import argparse

from validation.speed.run import run_benchmarks

parser = argparse.ArgumentParser(prog="python -m validation")
parser.add_argument("name", choices=["speed"])
parser.add_argument("benchmarks", nargs="*")
arguments = parser.parse_args()
run_benchmarks(arguments.benchmarks, 1)
