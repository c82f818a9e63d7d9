"""Count packed and scalar arithmetic in the kernel's machine code (x86): python -m benchmarks.vector_code"""

import os
import re
import tempfile
from collections import Counter

from benchmarks.common import print_table

ARITHMETIC = re.compile(
    r"^\s*v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\s.*?%([xyz]mm)", re.MULTILINE
)

if __name__ == "__main__":
    # Code from the cache cannot be inspected.
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        from droopflow import load_case, solve_flow
        from droopflow.physics.kernel.blocks import solve_rows

        solve_flow(load_case("island33"))
    (assembly,) = solve_rows.inspect_asm().values()
    kinds = Counter(
        f"packed, {register}" if form == "p" else "scalar" for form, register in ARITHMETIC.findall(assembly)
    )
    print_table(("floating-point instructions", "count"), kinds.most_common())
