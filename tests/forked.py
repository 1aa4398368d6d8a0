"""The command line in a process of its own, forked from one that has already imported torch."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

SERVER = multiprocessing.get_context("forkserver")
SERVER.set_forkserver_preload(["torch", "scipy.optimize", "pandas", "matplotlib.figure"])


def run(arguments, cwd, timeout):
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("out", "err")]
        process = SERVER.Process(target=_main, args=(arguments, cwd, dict(os.environ), outputs))
        process.start()
        process.join(timeout)
        process.kill()
        texts = (file.read_text() for file in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(arguments, cwd, environment, outputs):
    os.chdir(cwd or ".")
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, file in enumerate(outputs, start=1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["bichea", *arguments]
    runpy.run_module("bichea_torch", run_name="__main__")
