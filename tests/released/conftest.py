# On its first import torch._dynamo reads every module's __file__. While a test here runs another file through runpy,
# one of those is a Path, on which it fails.
import torch._dynamo  # noqa: F401
