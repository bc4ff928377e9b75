"""Released names that now live in the library; see `torch_ssanc.Problem.load`."""

from torch_ssanc.problem import Problem, load_problems

__all__ = ["Problem", "load_problems"]
