"""Makes x86-64 assembly count its own floating-point operations, so that the kernels need no counters of their own.

A fused multiply-add is two operations. A sum, product, quotient, root, comparison or conversion is one. Moves, and
changes of sign, are none.
"""

import re

_SCALAR = re.compile(r"\tv?(?:add|sub|mul|div|sqrt|min|max|u?comi|cmp\w*|(fn?m(?:add|sub)\d+))s([sd])\t")
_CONVERSION = re.compile(r"\tv?cvtt?(s[sdi]2s[sdi])[lq]?\t")
_CALL = re.compile(r"\t(?:call|jmp)\t(fma|fmin|fmax)(f?)@")
_PACKED = re.compile(r"\tv?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)p[sd]\t")
_ENDS_RUN = re.compile(r"[^\t]|\t(?:j|call|ret)")


def _operations(line):
    """How many, and whether they are float64."""
    assert not _PACKED.match(line), f"a vector instruction would go uncounted: {line}"
    if found := _SCALAR.match(line):
        return 2 if found[1] else 1, found[2] == "d"
    if found := _CALL.match(line):
        return 2 if found[1] == "fma" else 1, not found[2]
    found = _CONVERSION.match(line)
    return (1, "sd" in found[1]) if found else (0, False)


def with_counters(assembly):
    lines, pending = [], [0, 0]
    for line in assembly.splitlines():
        count, is_wide = _operations(line)
        pending[is_wide] += count
        if _ENDS_RUN.match(line):
            # None of these instructions changes the flags.
            for kind, total in enumerate(pending):
                counter = f"counted_operations+{8 * kind}(%rip)"
                add = f"\tpushq %rax; movq {counter}, %rax; leaq {total}(%rax), %rax; movq %rax, {counter}; popq %rax"
                lines += [add] * (total > 0)
            pending = [0, 0]
        lines.append(line)
    return "\n".join(lines) + "\n"
