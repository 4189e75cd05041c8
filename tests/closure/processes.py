"""Processes for the tests, forked from one that has made the slow imports and nothing else."""

import multiprocessing

if "forkserver" in multiprocessing.get_all_start_methods():
    CONTEXT = multiprocessing.get_context("forkserver")
    CONTEXT.set_forkserver_preload(
        ["torch._dynamo", "torch_srd.qp.kernel", "tests.closure.two_ranks"]
    )
else:
    CONTEXT = multiprocessing.get_context("spawn")


def run_together(*calls):
    """Run each function, with the arguments that follow it, in its own process."""
    processes = [CONTEXT.Process(target=function, args=args) for function, *args in calls]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(timeout=240)
        assert [process.exitcode for process in processes] == [0] * len(calls)
    finally:
        for process in processes:
            if process.is_alive():
                process.kill()
