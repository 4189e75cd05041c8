"""Runs cases on the package in a given folder: one for each line read, answered in JSON."""

import json
import math
import sys
import time
import warnings
from dataclasses import asdict


def main(folder: str, full: bool) -> None:
    sys.path.insert(0, folder)
    import torch

    import torch_srd

    from .cases import FAMILIES, Ending

    if not torch_srd.__file__.startswith(folder):
        raise ImportError(f"torch_srd came from {torch_srd.__file__}, not from {folder}.")
    warnings.simplefilter("ignore")
    listed = {}
    for line in sys.stdin:
        family, name = json.loads(line)
        if family not in listed:
            listed[family] = dict(FAMILIES[family](full))
        if name is None:
            print(json.dumps(list(listed[family])), flush=True)
            continue
        torch.manual_seed(0)
        started = time.process_time()
        try:
            ending = listed[family][name]()
        except (ValueError, RuntimeError) as error:
            ending = Ending(repr(error)[:100], math.inf, 1)
        print(json.dumps({**asdict(ending), "seconds": time.process_time() - started}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2] == "True")
